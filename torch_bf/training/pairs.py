"""The user's own mixtures and targets: finding, checking and splitting them."""

import functools
import logging
import operator
import os
import re
from collections import defaultdict
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from torch_bf.files.entries import TARGET_COLUMNS, Entry, read_entries
from torch_bf.files.folders import audio_files
from torch_bf.files.limits import Samples
from torch_bf.files.recording import Recording
from torch_bf.lags import lag_of
from torch_bf.simulation import speech
from torch_bf.simulation.scene_sets import MANIFEST

logger = logging.getLogger("torch_bf")
MIXTURE_COLUMNS = ("mixture", "input_filepath", "noisy_filepath", "audio_filepath")
# A target is aligned with its mixture within the first, from so many seconds of both.
MOST_LAG_SECONDS, COMPARED_SECONDS = 0.5, 10
_SPEAKER_COLUMN = re.compile(r"(speaker|spkr?|talker|client)[ _-]?(id|name|label)?\d*")


class Pair(NamedTuple):
    files: dict[str, Any]  # A path, or one for each microphone: mixture, target and perhaps noise.
    speakers: frozenset[str]
    rows: dict[str, Entry] = {}  # noqa: RUF012  What a manifest selects of those files.
    lag: int = 0  # Samples by which the target is late.

    def recordings(self) -> dict[str, Recording]:
        found = {role: Recording(paths) for role, paths in self.files.items()}
        whole = found["mixture"].frames
        for role, row in self.rows.items():
            found[role].select(row.channels)
            # A target may have been cut to the segment already.
            if row.span is not None and (role == "mixture" or found[role].frames == whole):
                found[role] = row.span.of(found[role])
        return found

    def read(self, start: int = 0, most: int | None = None) -> dict[str, Samples]:
        """The mixture from ``start``, with the target aligned to it, and all of any noise."""
        found = self.recordings()
        stop = found["mixture"].frames if most is None else start + most
        mixture, first = found.pop("mixture").part(start, stop).read(), start + self.lag
        target = found.pop("target")
        kept = target.part(min(max(0, first), target.frames), max(0, stop + self.lag)).read()
        target_samples = np.pad(kept, ((0, 0), (max(0, -first), mixture.shape[1])))
        signals = {"mixture": mixture, "target": target_samples[:, : mixture.shape[1]].copy()}
        return signals | {role: recording.read() for role, recording in found.items()}

    def __str__(self) -> str:
        span = self.rows["mixture"].span if self.rows else None
        return str(self.recordings()["mixture"]) + (f" from {span.start:g}" if span else "")


def _named_speakers(record: dict[str, Any]) -> list[str]:
    cells = {key.strip().lower(): str(value).strip() for key, value in record.items() if value}
    several = [n for column in ("speakers", "speaker_ids") for n in cells.get(column, "").split()]
    return several or [cells[column] for column in cells if _SPEAKER_COLUMN.fullmatch(column)]


def _manifest_pairs(source: Path) -> list[Pair]:
    mixtures = read_entries(source, columns=MIXTURE_COLUMNS)[0]
    targets = read_entries(source, columns=TARGET_COLUMNS)[0]
    if problem := next((row.problem for row in (*mixtures, *targets) if row.problem), ""):
        raise ValueError(f"{problem}; each row needs a mixture and a target")
    if not mixtures:
        raise ValueError(f"{source} lists no pairs")
    root, pairs = Path(os.path.commonpath([row.paths[0].parent for row in mixtures])), []
    for mixture, target in zip(mixtures, targets, strict=True):
        files = {"mixture": mixture.paths, "target": target.paths, "noise": mixture.noise}
        speakers = _named_speakers(mixture.record) or [speech.speaker_of(mixture.paths[0], root)]
        named = {role: paths if paths[1:] else paths[0] for role, paths in files.items() if paths}
        pairs.append(Pair(named, frozenset(speakers), {"mixture": mixture, "target": target}))
    return pairs


def find_pairs(source: Path) -> list[Pair]:
    """From a manifest, or from the subfolders ``mixture``, ``target`` and perhaps ``noise``."""
    if not source.is_dir():
        return _manifest_pairs(source)
    if (source / MANIFEST).is_file() and not (source / "target").is_dir():
        return _manifest_pairs(source / MANIFEST)
    pairs = []
    if missing := [name for name in ("mixture", "target") if not (source / name).is_dir()]:
        raise ValueError(
            f"{source} must hold the folders mixture and target, and lacks {missing[0]}"
        )
    roles = ["mixture", "target", *(["noise"] if (source / "noise").is_dir() else [])]
    for path in audio_files(source / "mixture"):
        files = {role: source / role / path.relative_to(source / "mixture") for role in roles}
        pairs.append(Pair(files, frozenset([speech.speaker_of(path, source / "mixture")])))
    return pairs


def check_pair(
    pair: Pair, sample_rate: int, reference: int | None, separates: bool = False
) -> bool:
    """Whether the target lacks microphones. If the enhancer separates, its channels are talkers."""
    recordings = pair.recordings()
    mixture = recordings["mixture"]
    if reference is not None and reference >= mixture.channels:
        raise ValueError(
            f"{mixture} has {mixture.channels} channels, and reference_channel is {reference}"
        )
    for name, recording in recordings.items():
        if recording.sample_rate != sample_rate:
            raise ValueError(
                f"{recording} is at {recording.sample_rate} Hz and the enhancer at {sample_rate} Hz"
            )
        is_free = name == "target" and (separates or recording.channels == 1)
        if recording.channels != mixture.channels and not is_free:
            raise ValueError(
                f"{recording} has {recording.channels} channels and {mixture} has "
                f"{mixture.channels}"
            )
        if recording.frames < sample_rate // 10:
            raise ValueError(f"{recording} has {recording.frames} samples; training needs 0.1 s")
    if abs(recordings["target"].frames - mixture.frames) > MOST_LAG_SECONDS * sample_rate / 10:
        raise ValueError(
            f"{recordings['target']} has {recordings['target'].frames} samples and "
            f"{mixture} has {mixture.frames}"
        )
    return recordings["target"].channels < mixture.channels


def aligned(pair: Pair, sample_rate: int, reference: int, separates: bool) -> Pair:
    """A filter cannot move sound in time, so it would learn nonsense from a target that is off."""
    try:
        signals = pair.read(0, COMPARED_SECONDS * sample_rate)
    except (OSError, ValueError):  # It is named and passed over when its batch comes.
        return pair
    target = signals["target"]
    target = target.sum(0) if separates or len(target) == 1 else target[reference]
    lag = lag_of(target, signals["mixture"][reference], round(MOST_LAG_SECONDS * sample_rate))
    return pair._replace(lag=lag.samples if lag.is_clear else 0)


def held_out_count(speakers: int, share: float) -> int:
    if speakers < 2:
        raise ValueError(f"training and validation need at least 2 speakers, found {speakers}")
    return min(speakers - 1, max(1, round(speakers * share)))


def _held_out_speakers(pairs: list[Pair], share: float) -> set[str]:
    """A share of the speakers or, if that leaves a side empty, those of some one pair."""
    names = speech.shuffled_speakers({name for pair in pairs for name in pair.speakers})
    first = frozenset(names[-held_out_count(len(names), share) :])
    heard_in = defaultdict[str, int](int)  # A bit for each pair.
    for index, pair in enumerate(pairs):
        for name in pair.speakers:
            heard_in[name] |= 1 << index
    own = [pair.speakers for pair in pairs]
    for held in dict.fromkeys([*[first] * any(speakers <= first for speakers in own), *own]):
        touched = functools.reduce(operator.or_, (heard_in[name] for name in held))
        if touched.bit_count() < len(pairs):
            return set(held)
    return set()


def split_pairs(pairs: list[Pair], share: float) -> tuple[list[Pair], list[Pair]]:
    if pairs[1:] and len({name for pair in pairs for name in pair.speakers}) == 1:
        logger.warning("The pairs name one speaker, so validation takes the last of their files.")
        count = held_out_count(len(pairs), share)
        return pairs[:-count], pairs[-count:]
    held = _held_out_speakers(pairs, share)
    demo_voices = set() if held else set(speech.speakers(None, 0, 1))
    if not held and pairs[1:] and all(pair.speakers <= demo_voices for pair in pairs):
        logger.warning(
            "Every scene has the demo's two voices, so validation hears them too. "
            "Simulate with --speech to train in earnest."
        )
        count = held_out_count(len(pairs), share)
        return pairs[:-count], pairs[-count:]
    if not held:
        raise ValueError(
            f"the {len(pairs)} pairs cannot be split so that training and validation share no "
            "speaker, since every two of them share one: add pairs of other speakers"
        )
    training = [pair for pair in pairs if not pair.speakers & held]
    validation = [pair for pair in pairs if pair.speakers <= held]
    if mixed := len(pairs) - len(training) - len(validation):
        logger.warning("%d pairs mix training and validation speakers and are left out.", mixed)
    return training, validation
