"""Through Lhotse itself, every field of an enhanced cut points at the sound that it did before."""

import tempfile
from pathlib import Path

import numpy as np
import pytest
import soundfile
from hypothesis import given
from hypothesis import strategies as st

import torch_bf

lhotse = pytest.importorskip("lhotse")
RATE = 8000


class Unchanged(torch_bf.Stage):
    def stream(self, x, state, context):
        return x, state


def random_cut(number, folder, rng):
    def recording(name, channels):
        soundfile.write(folder / name, rng.uniform(-0.5, 0.5, (3 * RATE, channels)), RATE, "FLOAT")
        return lhotse.Recording.from_file(folder / name)

    def span(start, end):
        first, last = sorted(
            rng.choice(np.arange(round(100 * start), round(100 * end) + 1), 2, False)
        )
        return first / 100, (last - first) / 100

    cut = recording(f"array{number}.wav", 2).to_cut().with_id(f"cut{number}")
    start, seconds = (0, 2.0) if rng.random() < 0.3 else (rng.integers(1, 100) / 100, 1.5)
    for n in range(rng.integers(1, 4)):
        begin, length = span(start, start + seconds)
        words = [lhotse.supervision.AlignmentItem(w, *span(begin, begin + length)) for w in "ab"]
        fields = {"channel": [0, 1], "alignment": {"word": words}, "custom": {"mood": "calm"}}
        cut.supervisions.append(
            lhotse.SupervisionSegment(f"{number}-{n}", cut.recording_id, begin, length, **fields)
        )
    with lhotse.NumpyFilesWriter(folder / f"arrays{number}") as writer:
        cut.labels = writer.store_array("labels", np.arange(300), frame_shift=0.01, temporal_dim=0)
    cut.target, cut.room = recording(f"target{number}.wav", 1), f"room {number}"
    return cut.truncate(offset=start, duration=seconds, preserve_id=True)


def sounds(cut):
    for one in sorted(cut.supervisions, key=lambda one: one.id):
        yield cut.truncate(offset=one.start, duration=one.duration).load_audio()[0]
        for word in one.alignment["word"]:  # Lhotse counts these from the recording's start.
            yield cut.recording.load_audio(offset=word.start, duration=word.duration)[0]


@given(seed=st.integers(0, 2**16), suffix=st.sampled_from(["jsonl", "jsonl.gz", "json"]))
def test_fields_point_at_the_same_sound(seed, suffix):
    with tempfile.TemporaryDirectory() as name:
        folder, rng = Path(name), np.random.default_rng(seed)
        before = [random_cut(number, folder, rng) for number in range(2)]
        lhotse.CutSet.from_cuts(before).to_file(folder / f"cuts.{suffix}")
        model = torch_bf.Enhancer.from_stages([Unchanged()], RATE, reference_channel=0)
        torch_bf.enhance_files(folder / f"cuts.{suffix}", folder / "out", model=model)
        for old, new in zip(
            before, lhotse.load_manifest(folder / f"out/cuts.{suffix}"), strict=True
        ):
            assert (new.id, new.room, new.supervisions[0].mood) == (old.id, old.room, "calm")
            for found, expected in zip(sounds(new), sounds(old), strict=True):
                assert np.array_equal(found, expected)
            assert np.array_equal(new.load_labels(), old.load_labels())
            assert new.has_custom("target") == (old.start == 0)
            assert old.start or np.array_equal(new.load_target(), old.load_target())
