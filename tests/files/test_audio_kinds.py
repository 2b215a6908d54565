"""Audio as users have it is read rightly, or named."""

import resource
import struct
import sys
from pathlib import Path, PurePosixPath

import numpy as np
import pytest
import soundfile as sf

from tests.commands import (
    RATE,
    durations,
    enhance,
    enhance_apart,
    ffmpeg,
    outputs,
    record,
    same,
)
from torch_bf.files.recording import Recording, native_name

pytestmark = pytest.mark.usefixtures("in_tmp_path")


def test_float_wave64_from_ffmpeg_has_the_right_samples():
    ffmpeg(record("a.wav"), "-c:a", "pcm_f32le", "take.w64")
    enhance("a.wav", "-o", "want.wav")
    run = enhance("take.w64", "-o", "got.wav")
    assert run.status == 0 and same("got.wav", "want.wav")


@pytest.mark.parametrize("bitrate", [("-q:a", "4"), ("-b:a", "128k")], ids=["vbr", "cbr"])
def test_an_mp3_written_to_a_pipe_is_read_to_its_end(bitrate):
    source = record("a.wav", 9, rate=44100)
    Path("take.mp3").write_bytes(ffmpeg(source, *bitrate, "-f", "mp3", "-"))
    run = enhance("take.mp3", "-o", "out")
    assert durations() == pytest.approx([9], abs=0.2), run.said


@pytest.mark.parametrize("suffix", ["mp3", "ogg"])
def test_concatenated_files_are_read_whole(suffix):
    parts = [Path(f"{seed}.{suffix}") for seed in range(2)]
    for seed, part in enumerate(parts):
        ffmpeg(record("a.wav", 3, seed=seed), part)
    Path(f"take.{suffix}").write_bytes(b"".join(part.read_bytes() for part in parts))
    run = enhance(f"take.{suffix}", "-o", "out")
    assert run.status == 0 and durations() == pytest.approx([6], abs=0.3)


@pytest.mark.parametrize("suffix", ["aiff", "w64", "sph", "ogg", "opus"])
def test_a_truncated_file_is_refused(suffix):
    how = {"sph": {"format": "NIST"}, "opus": {"format": "OGG", "subtype": "OPUS"}}
    path = record(f"take.{suffix}", 6, **how.get(suffix, {}))
    path.write_bytes(path.read_bytes()[: path.stat().st_size * 6 // 10])
    assert enhance(path, "-o", "out").refused(path.name) and not outputs()


def test_a_wav_with_a_stale_header_is_read_whole():
    data = bytearray(record("take.wav", 4).read_bytes())
    one_second, at = RATE * 2 * 2, data.index(b"data") + 4
    struct.pack_into("<I", data, 4, at - 4 + one_second)
    struct.pack_into("<I", data, at, one_second)
    Path("take.wav").write_bytes(data)
    run = enhance("take.wav", "-o", "out")
    assert run.status == 0 and durations() == [4]


@pytest.mark.parametrize("suffix", ["m4a", "mp4", "aac", "aifc", "au", "bwf"])
def test_audio_in_a_folder_is_enhanced(suffix):
    container = {"aifc": ["-f", "aiff"], "bwf": ["-f", "wav", "-write_bext", "1"]}
    ffmpeg(record("corpus/a.wav"), *container.get(suffix, []), f"corpus/take.{suffix}")
    run = enhance("corpus", "-o", "out")
    assert run.status == 0 and len(outputs()) == 2


@pytest.mark.parametrize("channels", [6, 8])
@pytest.mark.parametrize(("suffix", "codec"), [("ogg", "libvorbis"), ("opus", "libopus")])
def test_ogg_channels_come_in_the_order_of_the_wav(suffix, codec, channels):
    hertz = [300, 400, 500, 60, 600, 700, 800, 900][:channels]  # Encoders low-pass the fourth.
    sf.write("a.wav", 0.2 * np.sin(2 * np.pi * np.outer(np.arange(48000), hertz) / 48000), 48000)
    sf.write("silence.wav", np.zeros((48000, channels)), 48000)
    ffmpeg("a.wav", "-c:a", codec, f"take.{suffix}")
    unchanged = ["--method", "mod-pmwf", "--noise", "silence.wav", "--reference-channel", "all"]
    enhance(f"take.{suffix}", "-o", "got.wav", *unchanged)
    spectrum = abs(np.fft.rfft(sf.read("got.wav")[0], 48000, axis=0))
    assert spectrum.argmax(0).tolist() == hertz


def test_a_tiny_file_at_the_limits_costs_little():
    record("take.wav", 100 / 384000, channels=64, rate=384000)  # 13 KB
    limits = {resource.RLIMIT_CPU: 30, resource.RLIMIT_DATA: 3 * 2**30}
    run = enhance_apart("take.wav", "-o", "out", limits=limits)
    assert int(Path("peak-kilobytes").read_text()) < 1_200_000
    assert run.status == 0 and len(outputs()) == 1, "over 30 s of processor time"


@pytest.mark.parametrize("rate", [0, 4_000_000_000])
def test_an_impossible_sample_rate_is_given_as_the_cause(rate):
    data = bytearray(record("take.wav").read_bytes())
    struct.pack_into("<I", data, data.index(b"fmt ") + 12, rate)
    Path("take.wav").write_bytes(data)
    run = enhance("take.wav", "-o", "out")
    assert run.refused("take.wav")
    assert "rate" in run.said.lower() or "hz" in run.said.lower(), run.said


@pytest.mark.parametrize("suffix", ["m4a", "webm", "mka", "opus", "wv", "caf"])
def test_compressed_audio_keeps_its_time_and_can_be_read_from_the_middle(suffix):
    tone = 0.3 * np.sin(np.cumsum(np.linspace(0.02, 0.1, 96000)))
    sf.write("a.wav", np.stack([tone, -0.5 * tone], 1), 48000)
    ffmpeg("a.wav", f"take.{suffix}")
    recording = Recording(Path(f"take.{suffix}"))
    assert recording.frames == pytest.approx(96000, abs=1024)
    assert np.std(recording.part(50000, 60000).read()[1] + 0.5 * tone[50000:60000]) < 0.01


@pytest.mark.parametrize("suffix", ["au", "caf", "rf64", "flac", "m4a"])
def test_other_truncated_files_are_refused(suffix):
    how = {"rf64": ["-f", "wav", "-rf64", "always"], "m4a": ["-movflags", "faststart"]}
    ffmpeg(record("a.wav", 6), *how.get(suffix, []), path := Path(f"take.{suffix}"))
    path.write_bytes(path.read_bytes()[: path.stat().st_size * 6 // 10])
    assert enhance(path, "-o", "out").refused(path.name)


def test_concatenated_opus_is_read_whole():
    parts = [ffmpeg(record("a.wav", 3, seed=seed), "-f", "opus", "-") for seed in range(2)]
    Path("take.opus").write_bytes(b"".join(parts))
    recording = Recording(Path("take.opus"))
    assert recording.read().shape[1] / recording.sample_rate == pytest.approx(6, abs=0.1)


def test_rf64_with_a_stale_length_is_read_whole():
    data = bytearray(record("take.wav", 4, format="RF64").read_bytes())
    struct.pack_into("<QQQ", data, data.index(b"ds64") + 8, RATE * 4 + 96, RATE * 4, RATE)
    Path("take.wav").write_bytes(data)
    assert Recording(Path("take.wav")).frames == 4 * RATE


def test_a_file_of_unknown_kind_is_named():
    record("corpus/a.wav")
    record("corpus/b.dat", format="WAV")
    Path("corpus/c.xyz").write_bytes(b"something")
    assert "c.xyz" in enhance("corpus", "-o", "out").said
    assert len(outputs()) == 2


def test_windows_gets_names_as_text(monkeypatch):
    monkeypatch.setattr(sys, "platform", "win32")
    assert native_name(PurePosixPath("é.wav")) == "é.wav"
