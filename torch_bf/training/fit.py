"""``torch-bf fit``: LightningCLI, and what a run leaves in its folder."""

import copy
import itertools
import json
import math
import shlex
import warnings
import zipfile
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import safetensors.torch
import torch
from pytorch_lightning import Callback, Trainer
from pytorch_lightning.callbacks import EarlyStopping, ModelCheckpoint
from pytorch_lightning.cli import LightningArgumentParser, LightningCLI
from pytorch_lightning.plugins.io import TorchCheckpointIO

from torch_bf import storage
from torch_bf.choice import checks_microphones
from torch_bf.enhancer import Enhancer
from torch_bf.files.manifest import encode_lines
from torch_bf.files.text import read_text
from torch_bf.files.writing import naming, write_bytes
from torch_bf.modules.noise_based import NoiseBasedBeamformer
from torch_bf.modules.post_filter import PostFilterNetwork
from torch_bf.presets import curves
from torch_bf.training import summary
from torch_bf.training.data import EnhancementData
from torch_bf.training.start import stock_preset
from torch_bf.training.task import EnhancementTask

RESULTS = ["enhancer.safetensors", "network.safetensors", "preset.json", "last.ckpt"]
RESULTS += ["settings.png", "validation.txt"]
NEEDLESS_WARNINGS = ["LightningCLI's args parameter", "many workers", "is not empty"]
NEEDLESS_WARNINGS += ["LeafSpec", "tensorboardX"]


def set_aside(folder: Path) -> Path | None:
    """Move an earlier run's results to a new subfolder."""
    earlier = [folder / name for name in RESULTS if (folder / name).exists()]
    if not earlier:
        return None
    place = next(p for n in itertools.count(1) if not (p := folder / f"earlier-{n}").exists())
    place.mkdir()
    for path in earlier:
        path.rename(place / path.name)
    return place


class ExportBest(Callback):
    """Saves the starting point, and then the enhancer whenever validation improves.

    One that was tuned from a working start must also lose no SI-SDR to count as better.
    """

    def __init__(self) -> None:
        self.best, self.untrained, self.keeps_si_sdr = math.inf, math.nan, False
        self.si_sdr = dict.fromkeys(("start", "stock", "best"), math.nan)
        self.learned: list[str] = []
        self.losses: list[list[float]] = []
        self.before: dict[str, Any] = {}
        self._has_folder, self._validation_names = False, list[str]()
        self._start: Enhancer | None = None

    def state_dict(self) -> dict[str, Any]:
        kept = "best", "untrained", "learned", "si_sdr", "losses", "before"
        return {name: getattr(self, name) for name in kept}

    def load_state_dict(self, state_dict: dict[str, Any]) -> None:
        vars(self).update(state_dict)

    def on_fit_start(self, trainer: Trainer, task: Any) -> None:
        self.before = self.before or summary.setting_values(task.enhancer)
        self._validation_names = trainer.datamodule.validation_names  # type: ignore[attr-defined]

    def on_train_batch_end(self, trainer: Trainer, *others: Any) -> None:
        self._take_folder(trainer)

    def _take_folder(self, trainer: Trainer) -> None:
        """Once a step has worked, so that a run which fails at its start changes nothing."""
        if self._has_folder:
            return
        self._has_folder, folder = True, Path(trainer.default_root_dir)
        resumed_from = trainer.ckpt_path and Path(trainer.ckpt_path).parent.resolve()
        continues = resumed_from == folder.resolve()
        if trainer.is_global_zero and not continues and (place := set_aside(folder)):
            print(f"Moved the results of an earlier run to {place}")
        if trainer.is_global_zero and self._validation_names:
            listing = folder / "validation.txt"
            write_bytes(listing, encode_lines(listing.name, self._validation_names))
        if self._start is not None:
            self._export(trainer, self._start)

    def on_validation_end(self, trainer: Trainer, task: Any) -> None:
        loss, si_sdr = task.validation_loss, task.validation_si_sdr
        if trainer.sanity_checking:
            if trainer.global_step:
                return
            self.untrained = loss
            self.si_sdr.update(start=si_sdr, stock=task.stock_si_sdr)
            for logger in trainer.loggers:
                logger.log_metrics({"epoch": -1, "val_loss": loss, "val_si_sdr": si_sdr}, 0)
        self.losses.append([trainer.global_step, loss])
        if loss < self.best and not (self.keeps_si_sdr and si_sdr < self.si_sdr["start"]):
            self.best, self.si_sdr["best"] = loss, si_sdr
            if self._has_folder:
                self._export(trainer, task.enhancer)
            else:
                self._start = copy.deepcopy(task.enhancer)

    def conclude(self, trainer: Trainer, task: Any) -> None:
        if self.losses:  # The parent of forked ranks has seen nothing, and they took the folder.
            self._take_folder(trainer)
        path = Path(trainer.default_root_dir, "enhancer.safetensors")
        if self.best == math.inf or not path.exists():
            self._export(trainer, task.enhancer)
        if not trainer.is_global_zero:
            return
        # The picture is of the best epoch's settings, under every epoch's loss.
        last = copy.deepcopy(task.enhancer).cpu()
        last.load_state_dict(safetensors.torch.load_file(path))
        write_bytes(path.with_name("settings.png"), summary.picture(last, self.before, self.losses))
        if (listing := path.with_name("validation.txt")).exists():
            names = read_text(listing).splitlines()
            more = f" and {len(names) - 10} more, all in {listing}" * (len(names) > 10)
            print(f"Validated on {', '.join(names[:10])}{more}.")
        print("\n".join(self._verdict(task.enhancer, path)))

    def _verdict(self, enhancer: Enhancer, path: Path) -> Iterator[str]:
        stock, (start, usual, best) = stock_preset(enhancer), self.si_sdr.values()
        is_better = not self.best >= self.untrained
        if is_better:
            yield from ("Learned:", *self.learned)
        if is_better and math.isfinite(self.untrained):
            yield f"The validation loss went from {self.untrained:.2f} to {self.best:.2f} dB."
        if is_better and math.isfinite(gain := best - start):
            yield f"SI-SDR on validation: {best:.2f} dB, a gain of {gain:.2f} dB on the start."
        if math.isfinite(usual):
            yield f"Against the stock {stock} preset's {usual:.2f} dB: {best - usual:+.2f} dB."
        if not is_better:
            yield f"No epoch beat the starting point on validation, so {path} is that, unchanged."
        elif best < usual:
            yield f"Saved {path}, but on these recordings --preset {stock} is better."
        else:
            options = [f"--model {shlex.quote(str(path))}"]
            options += [f"--network {name}" for name in storage.own_class_paths(enhancer)]
            yield f"Saved {path}. To use it:"
            yield f"  torch-bf enhance INPUT -o OUTPUT {' '.join(options)}"

    def _export(self, trainer: Trainer, enhancer: Enhancer) -> None:
        self.learned = summary.describe_settings(enhancer)
        if not trainer.is_global_zero:
            return
        folder = Path(trainer.default_root_dir)
        network = next((m for m in enhancer.modules() if type(m) is PostFilterNetwork), None)
        if checks_microphones(enhancer) and enhancer.reference_channel == 0:
            enhancer = copy.deepcopy(enhancer)
            enhancer.reference_channel = "auto"  # Only the targets needed a fixed one.
        enhancer.save(folder / "enhancer.safetensors")
        if isinstance(network, PostFilterNetwork) and network.place.requires_grad:
            storage.write_network(folder / "network.safetensors", network)
        if enhancer.estimator is None and isinstance(enhancer.beamformer, NoiseBasedBeamformer):
            text = json.dumps(curves.describe(enhancer)).replace("], ", "],\n")
            write_bytes(folder / "preset.json", f"{text}\n".encode())


class _NamingCheckpointIO(TorchCheckpointIO):
    def save_checkpoint(
        self, checkpoint: dict[str, Any], path: Any, storage_options: Any = None
    ) -> None:
        with naming(Path(path)):
            super().save_checkpoint(checkpoint, path, storage_options)


def _check_checkpoint(path: str | None) -> None:
    if path is not None and Path(path).is_file() and not zipfile.is_zipfile(path):
        raise ValueError(
            f"{path} is not a checkpoint such as last.ckpt; to start from a saved enhancer, give "
            "it to --init"
        )


class FitCLI(LightningCLI):
    def add_arguments_to_parser(self, parser: LightningArgumentParser) -> None:
        parser.add_argument("--ckpt_path", type=str | None, help="Resume from this checkpoint.")
        parser.add_lightning_class_args(EarlyStopping, "early_stopping")
        # Not strict, since max_steps may end a run before its first validation.
        defaults = {"monitor": "val_loss", "patience": 5, "strict": False}
        parser.set_defaults({f"early_stopping.{name}": value for name, value in defaults.items()})


def fit(arguments: list[str]) -> None:
    """Train as the arguments say, and save the best enhancer in the run's folder."""
    for message in NEEDLESS_WARNINGS:
        warnings.filterwarnings("ignore", f".*{message}")
    defaults = {"default_root_dir": "runs", "max_epochs": 10, "log_every_n_steps": 5}
    if torch.backends.mps.is_available():  # It lacks float64 and complex linear algebra.
        defaults["accelerator"] = "cpu"
    best = ExportBest()
    cli = FitCLI(
        EnhancementTask,
        EnhancementData,
        args=arguments,
        run=False,
        seed_everything_default=0,
        save_config_kwargs={"overwrite": True},
        trainer_defaults={**defaults, "num_sanity_val_steps": -1, "callbacks": [best]},
        parser_kwargs={"prog": "torch-bf fit"},
        auto_configure_optimizers=False,
    )
    folder = Path(cli.trainer.default_root_dir)
    for callback in cli.trainer.checkpoint_callbacks:
        if isinstance(callback, ModelCheckpoint) and not (callback.dirpath or callback.monitor):
            # A string, since it goes into the checkpoint and safe loading refuses a Path.
            callback.dirpath, callback.filename = str(folder.resolve()), "last"
            callback._enable_version_counter = False
    trainer, start = cli.trainer, cli.config["model"]["enhancer"]
    best.keeps_si_sdr = str(start["class_path"]).endswith("starting_point")
    if type(trainer.strategy.checkpoint_io) is TorchCheckpointIO:
        trainer.strategy.checkpoint_io = _NamingCheckpointIO()
    _check_checkpoint(cli.config["ckpt_path"])
    trainer.fit(cli.model, datamodule=cli.datamodule, ckpt_path=cli.config["ckpt_path"])
    if best.losses and best.losses[-1][0] != trainer.global_step:  # It stopped within an epoch.
        trainer.validate(cli.model, datamodule=cli.datamodule, verbose=False)
    best.conclude(trainer, cli.model)
