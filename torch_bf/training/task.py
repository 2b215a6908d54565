"""A LightningModule around any enhancer."""

from collections import defaultdict
from typing import Any

import torch
from pytorch_lightning import LightningModule
from torch import Tensor
from torch.nn.utils.rnn import pad_sequence

from torch_bf.audio.enhancer import Enhancer
from torch_bf.audio.noise import NOISE_MODES, recorded_scm
from torch_bf.modules.noise_based import NoiseBasedBeamformer
from torch_bf.modules.settings import Setting
from torch_bf.training import losses as loss_functions

CHECKPOINT_VERSION = 1
Item = dict[str, Any]


def _padded(signals: list[Tensor]) -> Tensor:
    return pad_sequence([signal.T for signal in signals], batch_first=True).mT.contiguous()


class EnhancementTask(LightningModule):
    """Fits an enhancer's parameters to (mixture, target) pairs.

    Args:
        enhancer: What to train: its learnable settings and its estimator.
        losses: Weights of si_sdr, snr, spectral and segmental (SegDIR with SegDDR).
        noise: Noise sources that the items take in turn: recording, auto or online.
        per_frequency: Give every learnable setting one value per frequency.
        smoothness: Weight of the squared steps between neighbouring frequencies' parameters.
            Neighbours overlap, so without it they learn to zigzag.
        learning_rate: Adam's, for the settings.
        network_learning_rate: Adam's, for all other parameters.
        decay: Both rates are multiplied by this after each epoch.
    """

    def __init__(
        self,
        enhancer: Enhancer,
        losses: dict[str, float] | None = None,
        noise: tuple[str, ...] = ("auto",),
        per_frequency: bool = False,
        smoothness: float = 1.0,
        learning_rate: float = 0.05,
        network_learning_rate: float = 3e-3,
        decay: float = 1.0,
    ) -> None:
        super().__init__()
        self.enhancer, self.losses, self.noise = enhancer, losses or {"si_sdr": 1.0}, tuple(noise)
        self.rates, self.decay = (learning_rate, network_learning_rate), decay
        self.smoothness = smoothness
        for kind, given, known in (
            ("losses", self.losses, loss_functions.NAMES),
            ("noise", self.noise, ("recording", *NOISE_MODES)),
        ):
            if not given or not set(given) <= set(known):
                raise ValueError(f"{kind} must be among {', '.join(known)}, found {list(given)}")
        if not any(parameter.requires_grad for parameter in enhancer.parameters()):
            raise ValueError(
                "the enhancer has nothing to learn: give it learnable settings or an estimator"
            )
        if per_frequency:
            for setting in self._settings():
                setting.spread(enhancer.stft.bins)

    def _settings(self) -> list[Setting]:
        return [
            m for m in self.enhancer.modules() if isinstance(m, Setting) and m.offset is not None
        ]

    def configure_optimizers(self) -> Any:
        settings = [setting.offset for setting in self._settings()]
        rest = [p for p in self.parameters() if not any(p is offset for offset in settings)]
        groups = zip((settings, rest), self.rates, strict=True)
        optimizer = torch.optim.Adam([{"params": p, "lr": rate} for p, rate in groups if p])
        return [optimizer], [torch.optim.lr_scheduler.ExponentialLR(optimizer, self.decay)]

    def _group_loss(self, items: list[Item], noise: str) -> Tensor:
        enhancer, arguments = self.enhancer, dict[str, Any]()
        mixture, target = (_padded([item[key] for item in items]) for key in ("mixture", "target"))
        arguments["lengths"] = [item["mixture"].shape[-1] for item in items]
        if noise != "recording":
            arguments["noise"] = noise
        elif isinstance(enhancer.beamformer, NoiseBasedBeamformer):
            scms = [recorded_scm(enhancer.stft, item["noise"]) for item in items]
            arguments["noise_scm"] = torch.stack(scms)
        if "segmental" in self.losses:
            arguments["apply_to"] = torch.stack([target, mixture - target])
        output = enhancer(mixture, **arguments)
        if (reference := enhancer.beamformer.reference_channel) is not None:
            output = output.unsqueeze(-2)
            target = target if target.shape[1] == 1 else target[:, reference : reference + 1]
        estimate = output.sum(0) if "segmental" in self.losses else output
        terms = {
            "si_sdr": lambda: loss_functions.si_sdr(estimate, target),
            "snr": lambda: loss_functions.snr(estimate, target),
            "spectral": lambda: loss_functions.spectral(estimate, target, enhancer.stft),
            "segmental": lambda: loss_functions.segmental(
                output[0], output[1], target, enhancer.sample_rate
            ),
        }
        return torch.stack([weight * terms[name]() for name, weight in self.losses.items()]).sum()

    def loss(self, batch: list[Item]) -> Tensor:
        """The mean over a list of items of any lengths and channel counts."""
        groups = defaultdict(list)
        for item in batch:
            noise = self.noise[item["turn"] % len(self.noise)]
            groups[len(item["mixture"]), len(item["target"]), noise].append(item)
        # Touching every parameter keeps the processes in step, also when a batch is empty.
        total = 0 * torch.stack([parameter.sum() for parameter in self.parameters()]).sum()
        for (_, _, noise), items in groups.items():
            total = total + self._group_loss(items, noise) / len(batch)
        return total

    def training_step(self, batch: list[Item], index: int) -> Tensor:
        loss = self.loss(batch)
        self.log("train_loss", loss, prog_bar=True, batch_size=max(1, len(batch)))
        curves = [
            s.offset for s in self._settings() if s.offset is not None and s.offset.numel() > 1
        ]
        return loss + self.smoothness * sum(curve.diff().square().mean() for curve in curves)

    def validation_step(self, batch: list[Item], index: int) -> None:
        loss = self.loss(batch).nan_to_num(0, 0, 0)
        self.log("val_loss", loss, prog_bar=True, sync_dist=True, batch_size=max(1, len(batch)))

    def on_before_optimizer_step(self, optimizer: Any) -> None:
        """All processes hold the same gradients here, so all drop a bad one together."""
        for parameter in self.parameters():
            if parameter.grad is not None:
                parameter.grad.nan_to_num_(0, 0, 0)

    def on_save_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        checkpoint["torch_bf_format_version"] = CHECKPOINT_VERSION

    def on_load_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        if (version := checkpoint.get("torch_bf_format_version")) != CHECKPOINT_VERSION:
            raise ValueError(
                f"the checkpoint has format version {version}, and this torch_bf reads "
                f"{CHECKPOINT_VERSION}"
            )
