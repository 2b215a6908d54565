"""The enhancer: a chain of stages, from waveform to waveform."""

import itertools
import os
from collections.abc import Iterable, Sequence
from typing import Any, Literal

import torch
from torch import Tensor, nn

from torch_bf import migrations, presets, storage
from torch_bf.modules import WPD, WPE, OnlineWPE, SpeechPresenceTracker, checks
from torch_bf.modules.base import Beamformer
from torch_bf.modules.calls import given, taking
from torch_bf.modules.checks import check_waveform
from torch_bf.modules.settings import Lengths, PerPoint, Value
from torch_bf.padding import per_item
from torch_bf.pipeline.noise import NOISE_MODES
from torch_bf.pipeline.stage import Stage, looks_ahead
from torch_bf.pipeline.stft import STFT, sanitised
from torch_bf.pipeline.stream import LiveStream
from torch_bf.presets import curves
from torch_bf.route import Reference, Route
from torch_bf.stages.beamforming import Beamforming
from torch_bf.stages.dereverberation import Dereverberation
from torch_bf.stages.masks import MaskBeamforming

_SOURCES = ("noise_scm", "noise_mask", "speech_scm", "speech_mask")
_SETTINGS = ("beta", "gamma", "ur_beta", "kappa", "dereverb", "dereverb_beta", "alpha", "floor")
_FOR_THE_BEAMFORMER: dict[str, Any] = dict.fromkeys(_SOURCES, Tensor | None)
_FOR_THE_BEAMFORMER |= dict.fromkeys((*_SETTINGS, "loading"), PerPoint)


class Enhancer(nn.Module):
    """Waveform ``(..., channel, time)`` to waveform, of the same length and alignment.

    It is a chain of stages. This constructor makes the chain of one beamformer;
    :meth:`from_preset` and :meth:`from_stages` make the others. With a reference channel the output
    is ``(..., time)``. Samples that are not finite count as zeros.

    Args:
        beamformer: Any of the package's causal beamformers, or :class:`WPD`, which is then
            a :class:`MaskBeamforming` stage.
        sample_rate: In Hz.
        estimator: A network. ``estimator(x, state)`` returns the beamformer's call arguments for
            the spectrogram x and its own new state; the first state is None.
        window: Samples in the Hann window and the FFT; 4 hops unless set.
        hop: Samples between frames; 5 ms, or a quarter of a window that is set.
        latency: Samples by which a stream's output lags, if that is to be less than the window.
            The window is then 64 ms unless set, and the hop half of the latency or, past 10 ms, a
            quarter. The beamformer's forgetting factors are per hop.

    Attributes:
        noise: The noise source of a call that names none: ``"auto"``, or ``"online"`` for an
            enhancer that was trained with that. It is saved.

    >>> from torch_bf import ModPMWF
    >>> Enhancer(ModPMWF(reference_channel=0))(torch.randn(4, 16000)).shape
    torch.Size([16000])
    """

    # The chain of one holds its parts directly, as the keys of its state dict show.
    beamformer: Any
    _reference: Reference = None
    noise = "auto"

    def __init__(
        self,
        beamformer: Beamformer | WPD,
        sample_rate: int = 16000,
        *,
        estimator: nn.Module | None = None,
        window: int | None = None,
        hop: int | None = None,
        latency: int | None = None,
    ) -> None:
        super().__init__()
        if isinstance(beamformer, WPD):
            if estimator is None:
                raise ValueError("WPD needs an estimator that gives speech_mask, found none")
            if latency is not None:
                raise ValueError(f"WPD needs the whole recording, and takes no latency: {latency}")
            form = STFT(sample_rate, window, hop).form
            self._set_chain([MaskBeamforming(estimator, beamformer, None, *form)], sample_rate)
            return
        if not isinstance(beamformer, Beamformer):
            raise TypeError(
                f"Enhancer needs a torch_bf beamformer, found {type(beamformer).__name__}; "
                "Enhancer.from_stages takes other stages"
            )
        self.beamformer, self.estimator = beamformer, estimator
        self.sample_rate = checks.check_count("sample_rate", sample_rate, 1)
        self.stft = STFT(self.sample_rate, window, hop, latency=latency)

    @classmethod
    def from_stages(
        cls,
        stages: Sequence[nn.Module],
        sample_rate: int = 16000,
        *,
        reference_channel: int | Literal["auto"] | None = None,
    ) -> "Enhancer":
        """A chain of :class:`Stage` objects.

        A beamformer, :class:`WPE` or :class:`OnlineWPE` among them becomes a stage with 20 ms
        frames, 5 ms apart. ``reference_channel`` defaults to a beamformer's own, or else to all.
        """
        self = cls.__new__(cls)
        nn.Module.__init__(self)
        self._set_chain(stages, sample_rate, reference_channel)
        return self

    def _set_chain(
        self, stages: Sequence[nn.Module], sample_rate: int, reference_channel: Reference = None
    ) -> None:
        self.beamformer = self.estimator = None
        self.sample_rate = checks.check_count("sample_rate", sample_rate, 1)
        default = STFT(self.sample_rate)
        self.chain = nn.ModuleList(migrations.joined([_as_stage(one, default) for one in stages]))
        if not self.chain:
            raise ValueError("an enhancer needs at least one stage, found none")
        separated = itertools.dropwhile(lambda stage: not stage.separates, self.stages)
        spatial = Beamforming | MaskBeamforming | Dereverberation
        if any(isinstance(stage, spatial) for stage in [*separated][1:]):
            raise ValueError(
                "a beamformer follows a stage that separates talkers, and would take each talker "
                "for a microphone"
            )
        self.stft = next((s.stft for s in reversed(self.stages) if s.stft is not None), default)
        own = next((beamformer.reference_channel for beamformer in self._selecting()), None)
        self.reference_channel = own if reference_channel is None else reference_channel

    @classmethod
    def from_preset(
        cls,
        name: str | os.PathLike | presets.Offline | presets.Live | presets.Toward,
        sample_rate: int,
        *,
        reference_channel: int | Literal["auto"] | None = None,
        network: nn.Module | bool | None = None,
        strength: float | None = None,
        latency: int | None = None,
        guard: bool | None = None,
        tracker: SpeechPresenceTracker | None = None,
        learnable: Iterable[str] | None = None,
        backend: str | None = None,
        beta: Value | None = None,
        gamma: Value | None = None,
        ur_beta: Value | None = None,
        kappa: Value | None = None,
        dereverb: Value | None = None,
        dereverb_beta: Value | None = None,
        alpha: Value | None = None,
        floor: Value | None = None,
        loading: Value | None = None,
        mu: Value | None = None,
        least_gain: Value | None = None,
        slow_beta: Value | None = None,
    ) -> "Enhancer":
        """A ready enhancer.

        Args:
            name: ``"offline"`` for whole recordings, ``"live"`` for streams, ``"tuned"`` or
                ``"paper"`` for one beamformer, or a ``preset.json`` that ``torch-bf fit`` wrote.
                To change a preset's settings, give a :class:`~torch_bf.presets.Offline` or
                :class:`~torch_bf.presets.Live`; for a direction, a
                :class:`~torch_bf.presets.Toward`.
            sample_rate: The audio's, in Hz.
            reference_channel: The channel to return, None for all, or ``"auto"`` for a working
                microphone with the best expected signal-to-noise ratio in each recording. With it,
                ``offline`` and ``live`` take talkers who have microphones of their own from those.
            network: For ``offline`` and ``live``: False for none, or your own in place of the
                shipped one. ``network(y, removed, state)`` takes the spatial filter's output and
                what it removed, each ``(batch, freq, time)``, and returns a new y and its state.
            strength: The share of the network's suppression to apply, from 0 to 1.
            latency: The most samples by which a stream's output may lag. The preset's time
                constants keep their meaning.
            guard, tracker, learnable, backend: As for the beamformers.
            beta, gamma, ur_beta, kappa, dereverb, dereverb_beta, alpha, floor, loading, mu,
                least_gain, slow_beta: Settings in place of the preset's, where it has them.
        """
        own_arguments = "name", "sample_rate", "reference_channel", "network", "strength", "latency"
        options = given(locals(), "cls", "own_arguments", *own_arguments)
        checks.check_count("sample_rate", sample_rate, 1)
        preset: Any = presets.CHAINS.get(name, str)() if isinstance(name, str) else name
        timing = {} if latency is None else {"latency": latency}
        if timing and (isinstance(preset, presets.Offline) or not getattr(preset, "causal", True)):
            raise ValueError(f"the preset {name} needs the whole recording, so it takes no latency")
        if isinstance(preset, presets.Offline | presets.Live):
            own = network is None or network
            stages = preset.stages(sample_rate, own, strength, options, **timing)
            return cls.from_stages(stages, sample_rate, reference_channel=reference_channel)
        if network not in (None, False) or strength is not None:
            raise ValueError(f"only offline and live take a network, found the preset {name!r}")
        if isinstance(preset, presets.Toward):
            if options:
                raise TypeError(f"the preset Toward takes no {', '.join(options)}")
            stages = preset.stages(sample_rate, latency)
            return cls.from_stages(stages, sample_rate, reference_channel=reference_channel)
        beamformer, stft, noise = curves.build(name, sample_rate, options, latency=latency)  # type: ignore[arg-type]
        enhancer = cls(beamformer, sample_rate)
        enhancer.stft, enhancer.noise, enhancer.reference_channel = stft, noise, reference_channel
        return enhancer

    @property
    def stages(self) -> list[Stage]:
        """In the order in which they run."""
        if self.beamformer is None:
            return migrations.split(self.chain)
        stage = Beamforming(self.stft, self.beamformer, self.estimator)
        stage.broadcasts = True  # The estimator and the call's options keep the caller's axes.
        return [stage]

    @property
    def causal(self) -> bool:
        """Whether every stage is, so that :meth:`stream` works."""
        return not any(map(looks_ahead, self.stages))

    @property
    def reference_channel(self) -> Reference:
        """The channel that is returned: an index, ``"auto"``, or None for all. It can be set."""
        own = None if self.beamformer is None else self.beamformer.reference_channel
        return self._reference if own is None else own

    @reference_channel.setter
    def reference_channel(self, reference: Any) -> None:
        index = None if reference == "auto" else checks.check_reference(reference)
        for beamformer in self._selecting() if self.beamformer is None else [self.beamformer]:
            beamformer.reference_channel = index
        own = index if self.beamformer is None else None  # A lone beamformer holds it itself.
        self._reference = "auto" if reference == "auto" else own

    def _selecting(self) -> list[Any]:
        stages = [s for s in self.stages if isinstance(s, Beamforming | MaskBeamforming)]
        return [s.beamformer for s in stages if s.beamformer.reference_channel is not None]

    def extra_repr(self) -> str:
        return f"sample_rate={self.sample_rate}, reference_channel={self.reference_channel!r}"

    def spectrogram(self, waveform: Tensor) -> Tensor:
        """The frames that the estimator or network sees, ``(..., channel, freq, time)``.

        Mask targets are made from those of the clean speech and the noise.
        """
        check_waveform("waveform", waveform)
        return self.stft(sanitised(waveform))

    def route(self) -> Route:
        """@private What takes waveforms through the stages."""
        grid = self.stft if self.beamformer is not None else STFT(self.sample_rate)
        return Route(self.stages, self.sample_rate, self.reference_channel, grid)

    @taking(_FOR_THE_BEAMFORMER)
    def forward(
        self,
        waveform: Tensor,
        noise: Tensor | str | None = None,
        *,
        lengths: Lengths = None,
        apply_to: Tensor | None = None,
        **arguments: Any,
    ) -> Tensor:
        """Enhance whole recordings, ``(..., channel, time)``.

        Args:
            noise: A recording of the noise alone, ``(..., channel, time)``; ``"auto"`` to estimate
                it from all of the waveform, which is not causal; or ``"online"`` to track it. The
                ``offline`` and ``live`` presets track it under either name. It is not used by
                ``OnlineICE``, or where the estimator gives a mask. The default is :attr:`noise`.
            lengths: Samples per item of a padded batch. The output is zero in the padding.
            apply_to: A waveform to filter in place of the input, with the input's filters.
            noise_scm, noise_mask, speech_scm, speech_mask: For the beamformer, as are the settings
                that follow them.

        Returns:
            ``(..., time)`` with a reference channel, and else ``(..., channel, time)``.
        """
        arguments = given(arguments)
        noise = self.noise if noise is None else noise
        check_waveform("waveform", waveform)
        self._check_call(noise, waveform, arguments)
        if apply_to is not None:
            check_waveform("apply_to", apply_to)
            if apply_to.shape[-2:] != waveform.shape[-2:]:
                raise ValueError(
                    "apply_to must have the waveform's (channel, time), "
                    f"{tuple(waveform.shape[-2:])}, found shape {tuple(apply_to.shape)}"
                )
        counts, samples = None, waveform.shape[-1]
        if lengths is not None:
            counts = checks.check_lengths(lengths, samples, "samples", waveform.device)
            counts = per_item(counts, waveform.shape[:-2])
            checks.broadcast_leading({"waveform": waveform.shape[:-2], "lengths": counts.shape})
            inside = torch.arange(samples, device=waveform.device) < counts[..., None, None]
            waveform = torch.where(inside, waveform, 0)
            apply_to = None if apply_to is None else torch.where(inside, apply_to, 0)
        route, recorded = self.route(), noise if isinstance(noise, Tensor) else None
        # Without gradients, pieces that stay in the CPU's cache are several times faster.
        in_pieces = apply_to is None and not arguments and self.estimator is None
        in_pieces = in_pieces and checks.is_untracked(waveform, recorded, *self.parameters())
        # A stage with a forward of its own may differ from its stream, so it always gets the whole.
        in_pieces = in_pieces and all(type(s).forward is Stage.forward for s in route.stages)
        options = {"arguments": arguments, "in_pieces": in_pieces}
        output = route.run_broadcast(waveform, noise, counts, apply_to, **options)
        output = output if counts is None else torch.where(inside, output, 0)
        return output.squeeze(-2) if route.one_channel else output

    @taking(_FOR_THE_BEAMFORMER)
    def stream(self, noise: Tensor | str = "online", **arguments: Any) -> LiveStream:
        """Start a live stream, with a noise recording or ``"online"``.

        The other options go to the beamformer and hold for the whole stream, as do its settings.
        """
        arguments = given(arguments)
        self._check_call(noise, None, arguments)
        return self.route().stream(noise, arguments)

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the settings and weights to one safetensors file."""
        storage.write(path, self)

    @classmethod
    def load(
        cls,
        path: str | os.PathLike[str],
        estimator: nn.Module | type[nn.Module] | None = None,
        *,
        modules: Sequence[nn.Module | type[nn.Module]] = (),
    ) -> "Enhancer":
        """Read what :meth:`save` wrote, running no code from the file.

        An estimator of your own must be passed in, and your own networks and stages as ``modules``.
        An instance receives the saved weights. A class is first built, with the arguments that its
        method ``config()`` returned at saving.
        """
        return storage.read(path, cls, [*([] if estimator is None else [estimator]), *modules])

    def _check_call(self, noise: Any, waveform: Tensor | None, arguments: dict[str, Any]) -> None:
        if arguments and not any(isinstance(stage, Beamforming) for stage in self.stages):
            raise TypeError(f"this enhancer has no beamformer to take {', '.join(arguments)}")
        if isinstance(noise, str):
            if noise not in NOISE_MODES:
                raise ValueError(f"noise must be 'auto', 'online' or a waveform, found {noise!r}")
            return
        check_waveform("noise", noise)
        if noise.shape[-1] == 0:
            raise ValueError(f"the noise recording is empty: shape {tuple(noise.shape)}")
        if waveform is not None and noise.shape[-2] != waveform.shape[-2]:
            raise ValueError(
                f"the noise has {noise.shape[-2]} channels and the waveform {waveform.shape[-2]}; "
                "both must come from the same microphones, as (..., channel, time)"
            )


def _as_stage(module: nn.Module, stft: STFT) -> Stage:
    if isinstance(module, Beamformer):
        return Beamforming(stft, module)
    if isinstance(module, WPE | OnlineWPE):
        return Dereverberation(stft, module)
    if not isinstance(module, Stage):
        raise TypeError(
            "a stage must be a torch_bf.Stage, a beamformer, WPE or OnlineWPE, "
            f"found {type(module).__name__}"
        )
    return module
