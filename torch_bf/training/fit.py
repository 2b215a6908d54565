"""``torch-bf fit``: LightningCLI, and what a run leaves in its folder."""

import itertools
import json
import math
import shlex
import warnings
from pathlib import Path
from typing import Any

import numpy as np
import torch
from matplotlib.figure import Figure
from pytorch_lightning import Callback, Trainer
from pytorch_lightning.callbacks import EarlyStopping, ModelCheckpoint
from pytorch_lightning.cli import LightningArgumentParser, LightningCLI

from torch_bf import storage
from torch_bf.enhancer import Enhancer
from torch_bf.modules.noise_based import NoiseBasedBeamformer
from torch_bf.modules.post_filter import PostFilterNetwork
from torch_bf.presets import curves
from torch_bf.training.data import EnhancementData
from torch_bf.training.task import EnhancementTask, all_settings, learned_settings

RESULTS = (
    "enhancer.safetensors",
    "network.safetensors",
    "last.ckpt",
    "preset.json",
    "settings.png",
)


def plot_settings(enhancer: Enhancer, path: Path) -> None:
    shown = learned_settings(enhancer) or all_settings(enhancer)
    if not shown:
        return
    figure = Figure(figsize=(7, 1 + 1.4 * len(shown)), layout="constrained")
    axes = figure.subplots(len(shown), sharex=True, squeeze=False)[:, 0]
    for axis, (name, setting, stft) in zip(axes, shown, strict=True):
        hertz = np.arange(stft.bins) * enhancer.sample_rate / stft.window
        values = np.broadcast_to(setting().detach().cpu().numpy(), hertz.shape)
        axis.plot(hertz, values)
        wide = values.min() > 0 and values.max() > 30 * values.min()
        axis.set(ylabel=name, yscale="log" if wide else "linear")
    axes[-1].set_xlabel("Frequency (Hz)")
    figure.savefig(path)


def describe_settings(enhancer: Enhancer) -> list[str]:
    def span(values: np.ndarray, unit: str = "") -> str:
        low, high = (f"{value:.4g}" for value in (values.min(), values.max()))
        return f"{low}{unit}" if low == high else f"{low} to {high}{unit}"

    lines = []
    for name, setting, stft in learned_settings(enhancer):
        values = setting().detach().cpu().numpy()
        line = f"  {name} = {span(values)}" + " over frequency" * (values.size > 1)
        if setting.name in curves.FORGETTING:
            milliseconds = (
                -1e3 * stft.hop / enhancer.sample_rate / np.log(values.clip(max=1 - 1e-12))
            )
            line += f", a time constant of {span(milliseconds, ' ms')}"
        lines.append(line)
    settings = sum(setting.initial.numel() for _, setting, _ in learned_settings(enhancer))
    weights = sum(p.numel() for p in enhancer.parameters() if p.requires_grad) - settings
    return [*lines, *([f"  a network of {weights:,} weights"] if weights else [])]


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
    """Saves the enhancer, and a plot of its settings, whenever validation improves."""

    def __init__(self) -> None:
        self.best, self.untrained = math.inf, math.nan
        self.learned: list[str] = []

    def state_dict(self) -> dict[str, Any]:
        return {"best": self.best, "untrained": self.untrained, "learned": self.learned}

    def load_state_dict(self, state_dict: dict[str, Any]) -> None:
        vars(self).update(state_dict)

    def on_fit_start(self, trainer: Trainer, task: Any) -> None:
        folder = Path(trainer.default_root_dir)
        continues = (
            trainer.ckpt_path and Path(trainer.ckpt_path).parent.resolve() == folder.resolve()
        )
        if trainer.is_global_zero and not continues and (place := set_aside(folder)):
            print(f"Moved the results of an earlier run to {place}")

    def on_validation_end(self, trainer: Trainer, task: Any) -> None:
        if trainer.sanity_checking:
            self.untrained = task.validation_loss if trainer.global_step == 0 else self.untrained
        elif task.validation_loss < self.best:
            self.best = task.validation_loss
            self._export(trainer, task.enhancer)

    def on_fit_end(self, trainer: Trainer, task: Any) -> None:
        path = Path(trainer.default_root_dir, "enhancer.safetensors")
        if self.best == math.inf or not path.exists():
            self._export(trainer, task.enhancer)
        lines = ["Learned:", *(self.learned or describe_settings(task.enhancer))]
        if math.isfinite(gain := self.untrained - self.best):
            lines.append(
                f"The validation loss went from {self.untrained:.2f} to {self.best:.2f} dB: "
                f"a gain of {gain:.2f} dB."
            )
        options = [f"--model {shlex.quote(str(path))}"]
        options += [f"--network {name}" for name in storage.own_class_paths(task.enhancer)]
        use = f"torch-bf enhance INPUT -o OUTPUT {' '.join(options)}"
        trainer.print("\n".join([*lines, f"Saved {path}. To use it:", f"  {use}"]))

    def _export(self, trainer: Trainer, enhancer: Enhancer) -> None:
        self.learned = describe_settings(enhancer)
        if not trainer.is_global_zero:
            return
        folder = Path(trainer.default_root_dir)
        network = next((m for m in enhancer.modules() if type(m) is PostFilterNetwork), None)
        enhancer.save(folder / "enhancer.safetensors")
        plot_settings(enhancer, folder / "settings.png")
        if isinstance(network, PostFilterNetwork) and network.place.requires_grad:
            storage.write_network(folder / "network.safetensors", network)
        if enhancer.estimator is None and isinstance(enhancer.beamformer, NoiseBasedBeamformer):
            preset = curves.describe(enhancer.beamformer, enhancer.stft, enhancer.sample_rate)
            (folder / "preset.json").write_text(json.dumps(preset).replace("], ", "],\n") + "\n")


class FitCLI(LightningCLI):
    def add_arguments_to_parser(self, parser: LightningArgumentParser) -> None:
        parser.add_argument("--ckpt_path", type=str | None, help="Resume from this checkpoint.")
        parser.add_lightning_class_args(EarlyStopping, "early_stopping")
        # Not strict, since max_steps may end a run before its first validation.
        defaults = {"monitor": "val_loss", "patience": 5, "strict": False}
        parser.set_defaults({f"early_stopping.{name}": value for name, value in defaults.items()})


def fit(arguments: list[str]) -> None:
    """Train as the arguments say, and save the best enhancer in the run's folder."""
    for message in (
        "LightningCLI's args parameter",
        "many workers",
        "LeafSpec",
        "is not empty",
        "tensorboardX",
    ):
        warnings.filterwarnings("ignore", f".*{message}")
    defaults = {"default_root_dir": "runs", "max_epochs": 10, "log_every_n_steps": 5}
    if torch.backends.mps.is_available():  # It lacks float64 and complex linear algebra.
        defaults["accelerator"] = "cpu"
    cli = FitCLI(
        EnhancementTask,
        EnhancementData,
        args=arguments,
        run=False,
        seed_everything_default=0,
        save_config_kwargs={"overwrite": True},
        trainer_defaults={**defaults, "num_sanity_val_steps": -1, "callbacks": [ExportBest()]},
        parser_kwargs={"prog": "torch-bf fit"},
        auto_configure_optimizers=False,
    )
    folder = Path(cli.trainer.default_root_dir)
    for callback in cli.trainer.checkpoint_callbacks:
        if (
            isinstance(callback, ModelCheckpoint)
            and callback.dirpath is None
            and callback.monitor is None
        ):
            # A string, since it goes into the checkpoint and safe loading refuses a Path.
            callback.dirpath, callback.filename = str(folder.resolve()), "last"
            callback._enable_version_counter = False
    cli.trainer.fit(cli.model, datamodule=cli.datamodule, ckpt_path=cli.config["ckpt_path"])
