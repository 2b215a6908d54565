"""Training data: simulated scenes, or the user's own pairs. The splits share no speaker."""

import functools
import logging
from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import torch
from pytorch_lightning import LightningDataModule
from torch.utils.data import DataLoader, Dataset, DistributedSampler

from torch_bf.modules.checks import check_count
from torch_bf.pipeline.stft import sanitised
from torch_bf.simulation.config import SceneConfig
from torch_bf.simulation.scenes import make_scene, speakers_of
from torch_bf.stages.post_filter import PostFilter
from torch_bf.training import prepared
from torch_bf.training.pairs import (
    Pair,
    aligned,
    check_pair,
    find_pairs,
    held_out_count,
    split_pairs,
)

logger = logging.getLogger("torch_bf")
KEPT_SCENES = 512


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
    """An index past the end is that item in a later epoch, which decides its crop."""

    def __init__(self, pairs: list[Pair], most_samples: int | None = None, seed: int = 0) -> None:
        self.pairs, self.most_samples, self.seed = pairs, most_samples, seed

    def __len__(self) -> int:
        return len(self.pairs)

    def __getitem__(self, index: int) -> dict[str, Any] | None:
        pair = self.pairs[index % len(self)]
        try:
            frames = pair.recordings()["mixture"].frames
            spare = max(0, frames - (self.most_samples or frames))
            start = int(np.random.default_rng([self.seed, index]).integers(spare + 1))
            signals = pair.read(start, self.most_samples)
        except (OSError, ValueError) as error:  # Raising on one process would hang the others.
            logger.warning("Skipping a pair: %s", error)
            return None
        tensors = {name: sanitised(torch.from_numpy(s)) for name, s in signals.items()}
        return {**tensors, "turn": index % len(self)}


class _EpochSampler(DistributedSampler[Any]):
    """Crops then depend on the epoch alone, since a checkpoint holds no random state."""

    def __iter__(self) -> Iterator[int]:
        first = self.epoch * len(self.dataset)  # type: ignore[arg-type]
        return (first + index for index in super().__iter__())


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


def split_scenes(config: SceneConfig, share: float) -> tuple[SceneConfig, SceneConfig]:
    everyone = list(speakers_of(replace(config, speakers=(0.0, 1.0))))
    start, stop = (0.0, 1.0) if config.speech is None else config.speakers
    names = list(speakers_of(replace(config, speakers=(start, stop))))
    border = everyone.index(names[-held_out_count(len(names), share)]) / len(everyone)
    count, rooms = (max(1, round(number * share)) for number in (config.count, config.rooms))
    other = replace(config, seed=config.seed + 1, count=count, rooms=rooms)
    validation = replace(other, speakers=(border, stop))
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
        check_count("batch_size", batch_size, 1)
        counts = {"workers": workers, "prepare_workers": prepare_workers, "seed": seed}
        for name, count in counts.items():
            check_count(name, count, 0)
        if crop_seconds is not None and not crop_seconds >= 0.1:
            raise ValueError(f"crop_seconds must be at least 0.1, found {crop_seconds}")
        self.scenes, self.pairs, self.validation = scenes, pairs, validation
        self.batch_size, self.workers, self.seed = batch_size, workers, seed
        if prepare and pairs is not None:
            raise ValueError("data.prepare works on simulated scenes, and data.pairs was given")
        self.prepare, self.prepared = tuple(prepare), prepared
        self.prepare_workers = prepare_workers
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
        pairs = [aligned(pair, rate, reference or 0, separates) for pair in pairs]
        if lags := [1000 * pair.lag / rate for pair in pairs if pair.lag]:
            span = f"{min(lags):.1f} to {max(lags):.1f} ms"
            logger.info("Aligned %d targets with their mixtures, by %s.", len(lags), span)
        training, validation = split_pairs(pairs, self.validation)
        crop = round(self.crop_seconds * rate) if self.crop_seconds else None
        self.sets = [PairSet(training, crop, self.seed), PairSet(validation)]

    @property
    def validation_names(self) -> list[str]:
        """@private"""
        return [str(pair) for pair in getattr(self.sets[-1], "pairs", ())] if self.sets else []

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
        kind = _EpochSampler if shuffle and isinstance(dataset, PairSet) else DistributedSampler
        sampler: Any = kind(dataset, processes, rank, shuffle, self.seed)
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
