"""``torch-bf fit``: LightningCLI, and what a run leaves in its folder."""

import json
import math
import warnings
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.figure import Figure
from pytorch_lightning import Callback, Trainer
from pytorch_lightning.callbacks import EarlyStopping, ModelCheckpoint
from pytorch_lightning.cli import LightningArgumentParser, LightningCLI

from torch_bf.audio import presets
from torch_bf.audio.enhancer import Enhancer
from torch_bf.modules.noise_based import NoiseBasedBeamformer
from torch_bf.modules.settings import Setting
from torch_bf.training.data import EnhancementData
from torch_bf.training.task import EnhancementTask


def plot_settings(enhancer: Enhancer, path: Path) -> None:
    named = [(n, m) for n, m in enhancer.beamformer.named_modules() if isinstance(m, Setting)]
    shown = [(name, setting) for name, setting in named if setting.offset is not None] or named
    figure = Figure(figsize=(7, 1 + 1.4 * len(shown)), layout="constrained")
    hertz = np.arange(enhancer.stft.bins) * enhancer.sample_rate / enhancer.stft.window
    axes = figure.subplots(len(shown), sharex=True, squeeze=False)[:, 0]
    for axis, (name, setting) in zip(axes, shown, strict=True):
        values = np.broadcast_to(setting().detach().cpu().numpy(), hertz.shape)
        axis.plot(hertz, values)
        wide = values.min() > 0 and values.max() > 30 * values.min()
        axis.set(ylabel=name.replace("settings.", ""), yscale="log" if wide else "linear")
    axes[-1].set_xlabel("Frequency (Hz)")
    figure.savefig(path)


class ExportBest(Callback):
    """Saves the enhancer, and a plot of its settings, whenever validation improves."""

    def __init__(self) -> None:
        self.best = math.inf

    def state_dict(self) -> dict[str, Any]:
        return {"best": self.best}

    def load_state_dict(self, state_dict: dict[str, Any]) -> None:
        self.best = state_dict["best"]

    def on_validation_end(self, trainer: Trainer, task: Any) -> None:
        loss = float(trainer.callback_metrics["val_loss"])
        if not trainer.sanity_checking and loss < self.best:
            self.best = loss
            self._export(trainer, task.enhancer)

    def on_fit_end(self, trainer: Trainer, task: Any) -> None:
        if (
            self.best == math.inf
            or not Path(trainer.default_root_dir, "enhancer.safetensors").exists()
        ):
            self._export(trainer, task.enhancer)

    def _export(self, trainer: Trainer, enhancer: Enhancer) -> None:
        if not trainer.is_global_zero:
            return
        folder = Path(trainer.default_root_dir)
        enhancer.save(folder / "enhancer.safetensors")
        plot_settings(enhancer, folder / "settings.png")
        if enhancer.estimator is None and isinstance(enhancer.beamformer, NoiseBasedBeamformer):
            preset = presets.describe(enhancer.beamformer, enhancer.stft, enhancer.sample_rate)
            (folder / "preset.json").write_text(json.dumps(preset).replace("], ", "],\n") + "\n")


class FitCLI(LightningCLI):
    def add_arguments_to_parser(self, parser: LightningArgumentParser) -> None:
        parser.add_argument("--ckpt_path", type=str | None, help="Resume from this checkpoint.")
        parser.add_lightning_class_args(EarlyStopping, "early_stopping")
        parser.set_defaults({"early_stopping.monitor": "val_loss", "early_stopping.patience": 5})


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
    cli = FitCLI(
        EnhancementTask,
        EnhancementData,
        args=arguments,
        run=False,
        seed_everything_default=0,
        save_config_kwargs={"overwrite": True},
        trainer_defaults={**defaults, "num_sanity_val_steps": 0, "callbacks": [ExportBest()]},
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
    cli.trainer.print(f"Saved {folder / 'enhancer.safetensors'}")
