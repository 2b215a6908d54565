"""A LightningModule around any enhancer."""

import itertools
import math
import tempfile
from collections import defaultdict
from pathlib import Path
from typing import Any

import torch
from pytorch_lightning import LightningModule
from torch import Tensor
from torch.nn.utils.rnn import pad_sequence

from torch_bf import metrics, storage
from torch_bf.enhancer import Enhancer
from torch_bf.files.limits import check_among, check_version
from torch_bf.modules.noise_based import NoiseBasedBeamformer
from torch_bf.modules.settings import Setting
from torch_bf.pipeline.noise import NOISE_MODES, recorded_scm
from torch_bf.pipeline.signal import Call, Signal
from torch_bf.pipeline.stft import STFT
from torch_bf.stages.post_filter import PostFilter
from torch_bf.training import losses as loss_functions
from torch_bf.training.start import stock_preset

CHECKPOINT_VERSION = 2  # It adds what rebuilds the task to version 1.
Item = dict[str, Any]


def _padded(signals: list[Tensor]) -> Tensor:
    return pad_sequence([signal.T for signal in signals], batch_first=True).mT.contiguous()


def _finite(value: Tensor) -> float:
    return float(value.nan_to_num(0, 0, 0))


def all_settings(enhancer: Enhancer) -> list[tuple[str, Setting, STFT]]:
    """Each setting with its name, and the STFT whose frames and bins it counts in."""
    found = {}  # Stages may share a module.
    for stage in enhancer.stages:
        stft = getattr(stage, "inner_stft", stage.stft or enhancer.stft)
        for name, setting in stage.named_modules():
            if isinstance(setting, Setting):
                name = name.replace("settings.", "").removeprefix("beamformer.")
                found[setting] = name, setting, stft
    return [*found.values()]


def learned_settings(enhancer: Enhancer) -> list[tuple[str, Setting, STFT]]:
    return [entry for entry in all_settings(enhancer) if entry[1].offset is not None]


def _matched(enhancer: Enhancer, output: Tensor, target: Tensor) -> tuple[Tensor, Tensor]:
    """The same channels of both. Talkers are taken in the order that fits best."""
    if any(stage.separates for stage in enhancer.stages) and output.shape[-2] > 1:
        if output.shape != target.shape:
            raise ValueError(
                f"the enhancer returns {output.shape[-2]} talkers, and a target has "
                f"{target.shape[-2]} channels; it needs one for each"
            )
        permutations = [*itertools.permutations(range(target.shape[1]))]
        orders = torch.tensor(permutations, device=target.device)
        fits = metrics.si_sdr(output.detach()[:, None], target[:, orders]).sum(-1)
        return output, target.take_along_dim(orders[fits.argmax(1), :, None], 1)
    if target.shape[1] == 1:
        return output[..., :1, :], target
    reference = enhancer.reference_channel
    return output, target[:, reference : reference + 1] if isinstance(reference, int) else target


class EnhancementTask(LightningModule):
    """Fits an enhancer's parameters to (mixture, target) pairs.

    A batch is a list of items, which may differ in length and channels. An item is a dict of
    waveforms ``(channel, time)``: ``mixture``, ``target`` and, for the noise source ``recording``,
    ``noise``. An optional integer ``turn`` picks among several noise sources.

    Args:
        enhancer: What to train: its learnable settings and its estimator.
        losses: Weights of si_sdr, snr, spectral, perceptual, recogniser and segmental (SegDIR
            with SegDDR).
        noise: Noise sources that the items take in turn: recording, auto, online, or available for
            the recording where an item has one and else auto.
        per_frequency: Give every learnable setting one value per frequency.
        smoothness: Weight of the squared steps between neighbouring frequencies' parameters.
            Neighbours overlap, so without it they learn to zigzag.
        learning_rate: Adam's, for the settings.
        network_learning_rate: Adam's, for all other parameters.
        decay: Both rates are multiplied by this after each epoch.
        recogniser: The Hugging Face speech encoder of that loss.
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
        recogniser: str = "openai/whisper-tiny",
    ) -> None:
        super().__init__()
        self.enhancer, self.losses, self.noise = enhancer, losses or {"si_sdr": 1.0}, tuple(noise)
        self.rates, self.decay = (learning_rate, network_learning_rate), decay
        self.smoothness, self.recogniser = smoothness, recogniser
        check_among("losses", self.losses, loss_functions.NAMES)
        check_among("noise", self.noise or [None], ("recording", "available", *NOISE_MODES))
        amounts = {"learning_rate": learning_rate, "network_learning_rate": network_learning_rate}
        amounts["smoothness"] = smoothness
        amounts |= {f"the weight of {name}": weight for name, weight in self.losses.items()}
        for name, amount in amounts.items():
            if not 0 <= amount < math.inf:
                raise ValueError(f"{name} must be at least 0, found {amount}")
        if not 0 < decay <= 1:
            raise ValueError(f"decay must lie in (0, 1], found {decay}")
        if set(self.noise) == {"online"}:
            enhancer.noise = "online"
        elif "online" not in self.noise:
            enhancer.noise = "auto"
        if not any(parameter.requires_grad for parameter in enhancer.parameters()):
            raise ValueError(
                "the enhancer has nothing to learn: give it learnable settings or an estimator"
            )
        if enhancer.reference_channel == "auto":
            raise ValueError("training needs a fixed reference_channel or None, found 'auto'")
        if per_frequency:
            for _, setting, stft in learned_settings(enhancer):
                setting.spread(stft.bins)
        self.validation_loss = self.validation_si_sdr = self.stock_si_sdr = math.nan
        self._validated = torch.zeros(4, dtype=torch.float64)
        self._si_sdr = torch.zeros(())

    def suit(self, has_noise: bool, has_all_microphones: bool) -> None:
        """@private Refuse what the pairs cannot give."""
        if "recording" in self.noise and not has_noise:
            raise ValueError(
                "model.noise names recording, and not every pair has a noise file: add those, or "
                "choose auto or online"
            )
        if "segmental" in self.losses and not has_all_microphones:
            raise ValueError(
                "the segmental loss needs a target at every microphone, and some have one channel: "
                "choose another, such as --model.losses='{si_sdr: 1}'"
            )

    def setup(self, stage: str) -> None:
        if (precision := str(self.trainer.precision)).endswith("16-true"):
            raise ValueError(
                f"the filters need single precision, found {precision}; "
                f"{precision.replace('true', 'mixed')} keeps them in that"
            )

    def _source(self, item: Item) -> str:
        source = self.noise[item.get("turn", 0) % len(self.noise)]
        return source if source != "available" else "recording" if "noise" in item else "auto"

    def _settings(self) -> list[Setting]:
        return [setting for _, setting, _ in learned_settings(self.enhancer)]

    def configure_optimizers(self) -> Any:
        settings = [setting.offset for setting in self._settings()]
        is_setting = {*map(id, settings)}
        rest = [p for p in self.parameters() if p.requires_grad and id(p) not in is_setting]
        groups = zip((settings, rest), self.rates, strict=True)
        optimizer = torch.optim.Adam([{"params": p, "lr": rate} for p, rate in groups if p])
        return [optimizer], [torch.optim.lr_scheduler.ExponentialLR(optimizer, self.decay)]

    def _group_loss(self, items: list[Item], noise: str) -> Tensor:
        enhancer, arguments = self.enhancer, dict[str, Any]()
        mixture, target = (_padded([item[key] for item in items]) for key in ("mixture", "target"))
        arguments["lengths"] = [item["mixture"].shape[-1] for item in items]
        if noise != "recording":
            arguments["noise"] = noise
        elif enhancer.beamformer is None:
            arguments["noise"] = items[0]["noise"]
        elif isinstance(enhancer.beamformer, NoiseBasedBeamformer):
            scms = [recorded_scm(enhancer.stft, item["noise"]) for item in items]
            arguments["noise_scm"] = torch.stack(scms)
        if "segmental" in self.losses:
            arguments["apply_to"] = torch.stack([target, mixture - target])
        output = enhancer(mixture, **arguments)
        lacks_channels = output.ndim == 2 + ("segmental" in self.losses)
        if lacks_channels and isinstance(enhancer.reference_channel, int):
            output = output.unsqueeze(-2)
        return self._weighted(*_matched(enhancer, output, target))

    def _prepared_loss(self, items: list[Item]) -> Tensor:
        """Of the network's stage alone, on spectrograms that the stages before it gave."""
        if "segmental" in self.losses:
            raise ValueError("the segmental loss cannot be used with data.prepare")
        enhancer, stft = self.enhancer, self.enhancer.stft
        frames = ([item[key][0].mT for item in items] for key in ("filtered", "mixture", "target"))
        x, mixture, target = (pad_sequence(own, batch_first=True).mT[:, None] for own in frames)
        stage = next(stage for stage in enhancer.stages if isinstance(stage, PostFilter))
        output = stage._step(Signal(x, mixture), None, Call(enhancer.sample_rate, 0))[0].audio
        samples = x.shape[-1] * stft.hop - stft.delay
        return self._weighted(stft.inverse(output, samples), stft.inverse(target, samples))

    def _weighted(self, output: Tensor, target: Tensor) -> Tensor:
        enhancer = self.enhancer
        estimate = output.sum(0) if "segmental" in self.losses else output
        self._si_sdr = -loss_functions.si_sdr(estimate.detach(), target).mean()
        terms = {
            "si_sdr": lambda: loss_functions.si_sdr(estimate, target),
            "snr": lambda: loss_functions.snr(estimate, target),
            "spectral": lambda: loss_functions.spectral(estimate, target, enhancer.stft),
            "perceptual": lambda: loss_functions.perceptual(estimate, target, enhancer.sample_rate),
            "recogniser": lambda: loss_functions.recogniser(
                estimate, target, enhancer.sample_rate, self.recogniser
            ),
            "segmental": lambda: loss_functions.segmental(
                output[0], output[1], target, enhancer.sample_rate
            ),
        }
        return torch.stack([weight * terms[name]() for name, weight in self.losses.items()]).sum()

    def loss(self, batch: list[Item]) -> Tensor:
        """The mean over a list of items of any lengths and channel counts."""
        groups = defaultdict(list)
        for index, item in enumerate(batch):
            noise = "prepared" if "filtered" in item else self._source(item)
            alone = noise == "recording" and self.enhancer.beamformer is None
            groups[len(item["mixture"]), len(item["target"]), alone and index, noise].append(item)
        # Touching every parameter keeps the processes in step, also when a batch is empty.
        total = 0 * torch.stack([parameter.sum() for parameter in self.parameters()]).sum()
        for (*_, noise), items in groups.items():
            is_prepared = noise == "prepared"
            loss = self._prepared_loss(items) if is_prepared else self._group_loss(items, noise)
            total = total + loss / len(batch)
        return total

    def training_step(self, batch: list[Item], index: int) -> Tensor:
        loss = self.loss(batch)
        self.log("train_loss", loss, prog_bar=True, batch_size=max(1, len(batch)))
        offsets = (setting.offset for setting in self._settings())
        curves = [offset for offset in offsets if offset is not None and offset.numel() > 1]
        return loss + self.smoothness * sum(curve.diff().square().mean() for curve in curves)

    def validation_step(self, batch: list[Item], index: int) -> None:
        """Item by item, so that neither the batches nor the number of processes matter."""
        for item in batch:
            loss = _finite(self.loss([item]))
            stock = self._stock_si_sdr(item) if self.trainer.sanity_checking else math.nan
            self._validated += torch.tensor([1, loss, _finite(self._si_sdr), stock])

    def _stock_si_sdr(self, item: Item) -> float:
        """With the same noise source and latency. NaN for targets of another kind of output."""
        own: Any = self.enhancer
        if "filtered" in item or any(stage.separates for stage in own.stages):
            return math.nan
        latency = own.stft.latency if own.stft.is_asymmetric else None
        options = {"reference_channel": own.reference_channel, "latency": latency}
        stock = Enhancer.from_preset(stock_preset(own), own.sample_rate, **options).to(self.device)
        noise = item["noise"] if (source := self._source(item)) == "recording" else source
        output = stock(item["mixture"], noise).view(1, -1, item["mixture"].shape[-1])
        return -_finite(loss_functions.si_sdr(*_matched(own, output, item["target"][None])))

    def on_validation_epoch_end(self) -> None:
        own = self._validated.float().to(self.device)
        count, *totals = self.trainer.strategy.reduce(own, reduce_op="sum").tolist()
        means = [total / max(1, count) for total in totals]
        self.validation_loss, self.validation_si_sdr, self.stock_si_sdr = means
        self._validated = torch.zeros_like(self._validated)
        # Every process holds the same values already.
        self.log("val_loss", self.validation_loss, prog_bar=True, sync_dist=True)
        self.log("val_si_sdr", self.validation_si_sdr, sync_dist=True)

    def on_before_optimizer_step(self, optimizer: Any) -> None:
        """All processes hold the same gradients here, so all drop a bad one together."""
        for parameter in self.parameters():
            if parameter.grad is not None:
                parameter.grad.nan_to_num_(0, 0, 0)

    def on_save_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        checkpoint["torch_bf_format_version"] = CHECKPOINT_VERSION
        names = ("losses", "noise", "smoothness", "decay", "recogniser")
        options = {name: getattr(self, name) for name in names}
        options |= dict(zip(("learning_rate", "network_learning_rate"), self.rates, strict=True))
        saved = torch.frombuffer(bytearray(storage.encoded(self.enhancer)), dtype=torch.uint8)
        checkpoint["torch_bf_task"] = {**options, "enhancer": saved}

    def on_load_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        version = checkpoint.get("torch_bf_format_version")
        check_version("the checkpoint", version, CHECKPOINT_VERSION)

    @classmethod
    def load_from_checkpoint(  # type: ignore[override]
        cls, checkpoint_path: Any, map_location: Any = "cpu", **options: Any
    ) -> "EnhancementTask":
        """The task as it was saved. ``options`` replace its arguments.

        Pass ``enhancer`` if that holds modules of your own.
        """
        checkpoint = torch.load(checkpoint_path, "cpu", weights_only=True)
        options = checkpoint.get("torch_bf_task", {}) | options
        beside = Path(checkpoint_path).with_name("enhancer.safetensors")  # For version 1.
        if not isinstance(saved := options.get("enhancer"), Enhancer):
            with tempfile.TemporaryDirectory() as folder:
                if saved is not None:
                    (beside := Path(folder, beside.name)).write_bytes(saved.numpy().tobytes())
                options["enhancer"] = own = Enhancer.load(beside).requires_grad_()
                if own.reference_channel == "auto":
                    own.reference_channel = 0
        task = cls(**options)
        task.on_load_checkpoint(checkpoint)
        task.load_state_dict(checkpoint["state_dict"])
        return task.to(map_location or "cpu")
