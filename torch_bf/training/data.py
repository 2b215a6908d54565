"""Training data: simulated scenes, or the user's own pairs. The splits share no speaker."""

import functools
import logging
import os
import re
from dataclasses import replace
from pathlib import Path
from typing import Any, NamedTuple

import torch
from pytorch_lightning import LightningDataModule
from torch.utils.data import DataLoader, Dataset, DistributedSampler

from torch_bf.files import manifest
from torch_bf.files.entries import locate
from torch_bf.files.folders import audio_files
from torch_bf.files.recording import Recording
from torch_bf.pipeline.stft import sanitised
from torch_bf.simulation import speech
from torch_bf.simulation.config import SceneConfig
from torch_bf.simulation.scene_sets import MANIFEST
from torch_bf.simulation.scenes import make_scene, speakers_of
from torch_bf.stages.post_filter import PostFilter
from torch_bf.training import prepared

logger = logging.getLogger("torch_bf")
KEPT_SCENES = 512
_SPEAKER_COLUMN = re.compile(r"(speaker|spkr?|talker|client)[ _-]?(id|name|label)?\d*")


class Pair(NamedTuple):
    files: dict[str, Path]  # mixture, target and perhaps noise
    speakers: frozenset[str]


class SceneSet(Dataset[Any]):
    """Every scene at every RMNR."""

    def __init__(self, config: SceneConfig) -> None:
        self.config = config

    def __len__(self) -> int:
        return self.config.count * len(self.config.rmnr)

    def __getitem__(self, index: int) -> dict[str, Any]:
        level, number = divmod(index, self.config.count)
        signals = _kept_scene(self.config, number).mix(self.config.rmnr[level])
        names = {"mixture": "mixture", "target": "desired", "noise": "noise"}
        item = {key: torch.from_numpy(signals[name]) for key, name in names.items()}
        return {**item, "turn": number + level}


_kept_scene = functools.lru_cache(maxsize=KEPT_SCENES)(make_scene)


class PairSet(Dataset[Any]):
    def __init__(self, pairs: list[Pair], most_samples: int | None = None) -> None:
        self.pairs, self.most_samples = pairs, most_samples

    def __len__(self) -> int:
        return len(self.pairs)

    def __getitem__(self, index: int) -> dict[str, Any] | None:
        try:
            recordings = {n: Recording(path) for n, path in self.pairs[index].files.items()}
            if (
                self.most_samples
                and (spare := recordings["mixture"].frames - self.most_samples) > 0
            ):
                start = int(torch.randint(spare + 1, ()))
                for name in ("mixture", "target"):
                    recordings[name] = recordings[name].part(start, start + self.most_samples)
            signals = {name: recording.read() for name, recording in recordings.items()}
        except (OSError, ValueError) as error:  # Raising on one process would hang the others.
            logger.warning("Skipping a pair: %s", error)
            return None
        return {**{n: sanitised(torch.from_numpy(s)) for n, s in signals.items()}, "turn": index}


class _Padded(Dataset[Any]):
    """Gives every process as many items. The added ones are None, so that none counts twice."""

    def __init__(self, items: Any, processes: int) -> None:
        self.items, self.processes = items, processes

    def __len__(self) -> int:
        return len(self.items) + -len(self.items) % self.processes

    def __getitem__(self, index: int) -> Any:
        return self.items[index] if index < len(self.items) else None


def _collate(items: list[Any]) -> list[dict[str, Any]]:
    return [item for item in items if item is not None]


def _named_speakers(cells: dict[str, str]) -> list[str]:
    several = [n for column in ("speakers", "speaker_ids") for n in cells.get(column, "").split()]
    return several or [cells[column] for column in cells if _SPEAKER_COLUMN.fullmatch(column)]


def _manifest_pairs(source: Path) -> list[Pair]:
    rows: list[tuple[dict[str, Path], list[str]]] = []
    for line, cells, _ in manifest.read_table(source, ["mixture"]):
        cells.setdefault("target", cells.get("desired", ""))
        if not cells["target"] or "mixture" not in cells:
            raise ValueError(f"{source}, line {line}: needs a mixture and a target, found {cells}")
        roles = [role for role in cells if role in ("mixture", "target", "noise")]
        files = {role: locate(cells[role], source) for role in roles}
        rows.append((files, _named_speakers(cells)))
    if not rows:
        raise ValueError(f"{source} lists no pairs")
    root = Path(os.path.commonpath([files["mixture"].parent for files, _ in rows]))
    return [
        Pair(files, frozenset(named or [speech.speaker_of(files["mixture"], root)]))
        for files, named in rows
    ]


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
    recordings = {name: Recording(path) for name, path in pair.files.items()}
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
    if recordings["target"].frames != mixture.frames:
        raise ValueError(
            f"{recordings['target']} has {recordings['target'].frames} samples and "
            f"{mixture} has {mixture.frames}"
        )
    return recordings["target"].channels < mixture.channels


def _held_out(speakers: int, share: float) -> int:
    if speakers < 2:
        raise ValueError(f"training and validation need at least 2 speakers, found {speakers}")
    return min(speakers - 1, max(1, round(speakers * share)))


def _held_out_speakers(pairs: list[Pair], share: float) -> set[str]:
    """A share of the speakers or, if that leaves a side empty, those of some one pair."""
    names = speech.shuffled_speakers({name for pair in pairs for name in pair.speakers})
    first = frozenset(names[-_held_out(len(names), share) :])
    for held in dict.fromkeys([first, *(pair.speakers for pair in pairs)]):
        if any(p.speakers <= held for p in pairs) and any(not p.speakers & held for p in pairs):
            return set(held)
    return set()


def split_pairs(pairs: list[Pair], share: float) -> tuple[list[Pair], list[Pair]]:
    if pairs[1:] and len({name for pair in pairs for name in pair.speakers}) == 1:
        logger.warning("The pairs name one speaker, so validation takes the last of their files.")
        count = _held_out(len(pairs), share)
        return pairs[:-count], pairs[-count:]
    held = _held_out_speakers(pairs, share)
    if (
        not held
        and all(pair.speakers <= set(speech.speakers(None, 0, 1)) for pair in pairs)
        and pairs[1:]
    ):
        logger.warning(
            "Every scene has the demo's two voices, so validation hears them too. "
            "Simulate with --speech to train in earnest."
        )
        count = _held_out(len(pairs), share)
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


def split_scenes(config: SceneConfig, share: float) -> tuple[SceneConfig, SceneConfig]:
    everyone = list(speakers_of(replace(config, speakers=(0.0, 1.0))))
    start, stop = (0.0, 1.0) if config.speech is None else config.speakers
    names = list(speakers_of(replace(config, speakers=(start, stop))))
    border = everyone.index(names[-_held_out(len(names), share)]) / len(everyone)
    count, rooms = (max(1, round(number * share)) for number in (config.count, config.rooms))
    validation = replace(
        config, speakers=(border, stop), seed=config.seed + 1, count=count, rooms=rooms
    )
    return replace(config, speakers=(start, border)), validation


class EnhancementData(LightningDataModule):
    """Batches are lists of items, which may differ in length and channels.

    Args:
        scenes: What to simulate, unless there are pairs.
        pairs: A manifest with columns mixture, target and perhaps noise and speaker, or a folder
            that holds folders of those first three names.
        validation: The share of the speakers that is held out.
        batch_size: Items per step and process.
        workers: Loader processes.
        seed: Decides the order of each epoch.
        prepare: Presets, offline or live, whose spatial stages process each scene once, at one
            RMNR. Only the enhancer's network is then trained, on their outputs. offline stops
            after its first round, and second-round after its second.
        prepare_workers: Processes that do so.
        prepared: A folder that keeps those outputs for later runs.
        crop_seconds: Train on a random part of each longer pair. Validation takes them whole.
    """

    def __init__(
        self,
        scenes: SceneConfig = SceneConfig(),  # noqa: B008
        pairs: Path | None = None,
        validation: float = 0.15,
        batch_size: int = 4,
        workers: int = 0,
        seed: int = 0,
        prepare: tuple[str, ...] = (),
        prepare_workers: int = 0,
        prepared: Path | None = None,
        crop_seconds: float | None = None,
    ) -> None:
        super().__init__()
        self.crop_seconds = crop_seconds
        if not 0 < validation < 1:
            raise ValueError(f"validation must lie between 0 and 1, found {validation}")
        self.scenes, self.pairs, self.validation = scenes, pairs, validation
        self.batch_size, self.workers, self.seed = batch_size, workers, seed
        if prepare and pairs is not None:
            raise ValueError("data.prepare works on simulated scenes, and data.pairs was given")
        self.prepare, self.prepare_workers, self.prepared = (
            tuple(prepare),
            prepare_workers,
            prepared,
        )
        self.sets: list[Dataset[Any]] = []

    def prepare_data(self) -> None:
        """One process fills ``prepared``. Only in this hook do the others wait with no limit."""
        if self.prepare and self.prepared is not None and not self.sets:
            self._scene_sets()

    def setup(self, stage: str) -> None:
        if self.sets and stage != "fit":
            return
        if self.pairs is None:
            self.sets = self._scene_sets()
            return
        assert self.trainer is not None
        task: Any = self.trainer.lightning_module
        rate, reference = task.enhancer.sample_rate, task.enhancer.reference_channel
        pairs = find_pairs(self.pairs)
        separates = task.enhancer.route().separates
        narrow = [check_pair(pair, rate, reference, separates) for pair in pairs]
        task.suit(all("noise" in pair.files for pair in pairs), not any(narrow))
        training, validation = split_pairs(pairs, self.validation)
        crop = round(self.crop_seconds * rate) if self.crop_seconds else None
        self.sets = [PairSet(training, crop), PairSet(validation)]

    def _scene_sets(self) -> list[Dataset[Any]]:
        assert self.trainer is not None
        enhancer: Any = self.trainer.lightning_module.enhancer
        if self.scenes.sample_rate != enhancer.sample_rate:
            raise ValueError(
                f"the scenes are at {self.scenes.sample_rate} Hz and the enhancer at "
                f"{enhancer.sample_rate} Hz"
            )
        parts = split_scenes(self.scenes, self.validation)
        if not self.prepare:
            return [*map(SceneSet, parts)]
        if not any(isinstance(stage, PostFilter) for stage in enhancer.stages):
            raise ValueError("data.prepare trains a network after the filter, and there is none")
        how = (self.prepare, enhancer.stft.form, self.prepare_workers, self.prepared)
        scenes = [prepared.prepare(part, *how) for part in parts]
        return [prepared.PreparedSet(s, len(self.prepare), s is scenes[0]) for s in scenes]

    def _loader(self, dataset: Dataset[Any], shuffle: bool) -> DataLoader[Any]:
        assert self.trainer is not None
        # Its order depends on the epoch alone, so resuming or adding processes does not change it.
        processes, rank = self.trainer.world_size, self.trainer.global_rank
        dataset = dataset if shuffle else _Padded(dataset, processes)
        sampler = DistributedSampler[Any](dataset, processes, rank, shuffle, self.seed)
        return DataLoader(
            dataset,
            self.batch_size,
            sampler=sampler,
            num_workers=self.workers,
            persistent_workers=self.workers > 0,
            collate_fn=_collate,
        )

    def train_dataloader(self) -> DataLoader[Any]:
        return self._loader(self.sets[0], shuffle=True)

    def val_dataloader(self) -> DataLoader[Any]:
        return self._loader(self.sets[1], shuffle=False)
