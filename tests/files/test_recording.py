import hashlib
import struct

import numpy as np
import pytest
import scipy.io.wavfile
import soundfile

from tests.helpers import write_noise
from torch_bf.files import manifest, pcm, writing
from torch_bf.files.folders import audio_files
from torch_bf.files.recording import Recording

FORMS = {
    "24.wav": {"subtype": "PCM_24"},
    "32.WAV": {"subtype": "PCM_32"},
    "録音 é.wav": {"subtype": "PCM_16"},
    "extensible.wav": {"format": "WAVEX"},
    "rf64.wav": {"format": "RF64"},
    "big.wav": {"endian": "BIG", "subtype": "PCM_24"},
    "a.flac": {"subtype": "PCM_16"},
}


@pytest.mark.parametrize("name", FORMS)
def test_every_form_reads_the_same(name, tmp_path):
    expected = write_noise(tmp_path / name, **FORMS[name])
    assert np.array_equal(Recording(tmp_path / name).read(), expected)


@pytest.mark.parametrize("length", [0, 0x7FFFF000, 0xFFFFFFFF])
@pytest.mark.parametrize("subtype", ["PCM_16", "FLOAT"])
def test_wav_from_a_pipe(length, subtype, tmp_path):
    path = tmp_path / "piped.wav"
    expected = write_noise(path, subtype=subtype)
    data = bytearray(path.read_bytes())
    for offset in (4, data.index(b"data") + 4):
        data[offset : offset + 4] = struct.pack("<I", length)
    path.write_bytes(data)
    assert np.array_equal(Recording(path).read(), expected)


@pytest.mark.parametrize("channels", [6, 8])
def test_long_flac_is_read_whole(channels, tmp_path):
    expected = write_noise(tmp_path / "a.flac", 70, channels, subtype="PCM_16")
    assert np.array_equal(Recording(tmp_path / "a.flac").read(), expected)


@pytest.mark.parametrize("name", ["a.wav", "a.flac"])
def test_truncated_files_are_refused(name, tmp_path):
    write_noise(tmp_path / name, 2, subtype="PCM_16")
    (tmp_path / name).write_bytes((tmp_path / name).read_bytes()[:50000])
    with pytest.raises(ValueError, match=r"truncated|lost sync"):
        Recording(tmp_path / name).read()


@pytest.mark.parametrize(
    ("channels", "rate", "message"), [(1000, 16000, "1000 channels"), (2, 2**30, "1073741824 Hz")]
)
def test_absurd_headers_are_refused(channels, rate, message, tmp_path):
    form = struct.pack("<IHHIIHH", 16, 1, channels, rate, 0, 2 * channels, 16)
    (tmp_path / "a.wav").write_bytes(
        b"RIFF\xff\xff\xff\xffWAVEfmt " + form + b"data\xff\xff\xff\xff" + bytes(4000)
    )
    with pytest.raises(ValueError, match=message):
        Recording(tmp_path / "a.wav")


@pytest.mark.filterwarnings("ignore::scipy.io.wavfile.WavFileWarning")
def test_outside_formats_are_right_and_the_seven_odd_ones_refused(data):
    refused = set()
    for path in audio_files(data / "formats"):
        try:
            found = Recording(path).read().T
        except ValueError as error:
            assert path.name in str(error)
            refused.add(path.name)
            continue
        if path.suffix == ".flac":  # Its header holds the MD5 of its samples.
            header = path.read_bytes()[8:42]
            bits = (int.from_bytes(header[12:14]) >> 4 & 31) + 1
            assert (
                hashlib.md5(pcm.Codec(f"s{bits}", 1, 16000).encode(found.T)).digest() == header[18:]
            ), path
        elif "ulaw" not in path.name:
            raw = scipy.io.wavfile.read(path)[1]
            full = 1 if raw.dtype.kind == "f" else 2.0 ** (8 * raw.itemsize - 1)
            expected = raw / full - (raw.dtype.kind == "u")
            assert np.allclose(found, expected.reshape(len(raw), -1), atol=1e-7), path
    assert len(refused) == 7
    assert all(
        any(mark in n for mark in ("24bit-4byte", "12_bit", "36bit", "45bit", "53bit", "5S-64bit"))
        for n in refused
    )


def test_integer_output_is_turned_down_to_fit(tmp_path):
    block = np.array([[0.5, 1.5, -7.0, 1.0, -1.0]], np.float32)
    for subtype in ("PCM_16", "PCM_24", "PCM_32"):
        assert (
            writing.write_audio(tmp_path / "a.wav", [block], 16000, block.shape, subtype) == 1 / 7
        )
        assert np.allclose(Recording(tmp_path / "a.wav").read(), block / 7, atol=1e-4)


def test_output_past_the_wav_limit_is_rf64(tmp_path, monkeypatch):
    monkeypatch.setattr(writing, "WAV_BYTES", 100)
    writing.write_audio(tmp_path / "a.wav", [np.zeros((1, 26), np.float32)], 16000, (1, 26))
    assert soundfile.info(tmp_path / "a.wav").format == "RF64"


@pytest.mark.parametrize("name", ["s16", "s24", "s32", "f32"])
def test_pcm_cut_at_any_byte(name):
    samples, codec = (
        np.array([[0.5, -0.25, -1], [0, 0.125, 0.75]], np.float32),
        pcm.Codec(name, 2, 16000),
    )
    assert np.array_equal(
        np.hstack([codec.decode(bytes([b])) for b in codec.encode(samples)]), samples
    )


@pytest.mark.parametrize(
    "encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32", "cp1252"]
)
@pytest.mark.parametrize(
    "text",
    [
        "path,noise\né a.wav,n.wav\nb.wav,\n",
        "Path ; NOISE\r\n\r\né a.wav; n.wav\r\n;\r\nb.wav;\r\n",
        'sep=\t\n"PATH"\tnoise\n"é a.wav"\tn.wav\nb.wav',
    ],
)
def test_manifests_as_people_save_them(text, encoding, tmp_path):
    (tmp_path / "m.csv").write_bytes(text.encode(encoding))
    rows = manifest.read_table(tmp_path / "m.csv", ["path"])
    assert [row.cells for row in rows] == [{"path": "é a.wav", "noise": "n.wav"}, {"path": "b.wav"}]


def test_bytes_that_are_no_known_text_are_refused(tmp_path):
    (tmp_path / "m.csv").write_bytes("path\n名前.wav\n".encode() + "é.wav".encode("cp1252"))
    with pytest.raises(ValueError, match="save the file as UTF-8"):
        manifest.read_table(tmp_path / "m.csv", ["path"])
