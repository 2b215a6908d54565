"""A beamformer between an STFT and its inverse."""

import os
from typing import Any

import torch
from torch import Tensor, nn

from torch_bf.audio import noise as noise_scms
from torch_bf.audio import presets, storage
from torch_bf.audio.live import LiveStream, check_waveform, with_estimates
from torch_bf.audio.stft import STFT, sanitised
from torch_bf.modules import checks
from torch_bf.modules.base import Beamformer
from torch_bf.modules.noise_based import NoiseBasedBeamformer

NOISE_MODES = ("auto", "online")


class Enhancer(nn.Module):
    """Waveform ``(..., channel, time)`` to waveform, of the same length and alignment.

    With a ``reference_channel`` in the beamformer the output is ``(..., time)``. Samples that are
    not finite count as zeros.

    Args:
        beamformer: Any of the package's beamformers.
        sample_rate: In Hz.
        estimator: A network. ``estimator(x, state)`` returns the beamformer's call arguments for
            the spectrogram x and its own new state; the first state is None.
        window: Samples in the Hann window and the FFT; 4 hops unless set.
        hop: Samples between frames; 5 ms, or a quarter of a window that is set.

    >>> from torch_bf import ModPMWF
    >>> Enhancer(ModPMWF(reference_channel=0))(torch.randn(4, 16000)).shape
    torch.Size([16000])
    """

    def __init__(
        self,
        beamformer: Beamformer,
        sample_rate: int = 16000,
        *,
        estimator: nn.Module | None = None,
        window: int | None = None,
        hop: int | None = None,
    ) -> None:
        super().__init__()
        if not isinstance(beamformer, Beamformer):
            raise TypeError(
                f"Enhancer needs a torch_bf beamformer, found {type(beamformer).__name__}"
            )
        self.beamformer, self.estimator = beamformer, estimator
        self.sample_rate = checks.check_count("sample_rate", sample_rate, 1)
        self.stft = STFT(self.sample_rate, window, hop)

    def forward(
        self,
        waveform: Tensor,
        noise: Tensor | str = "auto",
        *,
        lengths: Any = None,
        apply_to: Tensor | None = None,
        **arguments: Any,
    ) -> Tensor:
        """Enhance whole recordings.

        Args:
            noise: A recording of the noise alone, ``(..., channel, time)``; ``"auto"`` to estimate
                it from all of the waveform, which is not causal; or ``"online"`` to track it. It is
                not used by ``OnlineICE``, or where the estimator gives a noise source.
            lengths: Samples per item of a padded batch. The output is zero in the padding.
            apply_to: A waveform to filter in place of the input, with the input's filters.
            **arguments: Passed to the beamformer, such as ``noise_scm`` or ``noise_mask``.
        """
        check_waveform("waveform", waveform)
        self._check_noise(noise, waveform)
        if apply_to is not None:
            check_waveform("apply_to", apply_to)
            if apply_to.shape[-2:] != waveform.shape[-2:]:
                raise ValueError(
                    "apply_to must have the waveform's (channel, time), "
                    f"{tuple(waveform.shape[-2:])}, "
                    f"found shape {tuple(apply_to.shape)}"
                )
        if lengths is not None:
            lengths = checks.check_lengths(lengths, waveform.shape[-1], "samples", waveform.device)
            checks.broadcast_leading({"waveform": waveform.shape[:-2], "lengths": lengths.shape})
            inside = (
                torch.arange(waveform.shape[-1], device=waveform.device) < lengths[..., None, None]
            )
            waveform = torch.where(inside, waveform, 0)
            apply_to = None if apply_to is None else torch.where(inside, apply_to, 0)
        if apply_to is None and not arguments and self._fits_a_stream(waveform, noise):
            live = self.stream("online", **self._noise_source(noise, waveform, lengths))
            output = torch.cat([live.push(waveform), live.flush()], dim=-1)
        else:
            output = self._at_once(waveform, noise, lengths, apply_to, arguments)
        if lengths is None:
            return output
        one_channel = self.beamformer.reference_channel is not None
        return torch.where(inside[..., 0, :] if one_channel else inside, output, 0)

    def stream(self, noise: Tensor | str = "online", **arguments: Any) -> LiveStream:
        """Start a live stream, with a noise recording or ``"online"``.

        ``arguments`` go to the beamformer and hold for the whole stream, as do its settings.
        """
        self._check_noise(noise, None)
        if isinstance(noise, str) and noise == "auto":
            raise ValueError(
                "noise='auto' needs the whole recording; stream with 'online' or a recording"
            )
        with torch.no_grad():
            arguments = {**self._noise_source(noise, None, None), **arguments}
        return LiveStream(self.beamformer, self.estimator, self.stft, arguments)

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the settings and weights to one safetensors file."""
        storage.write(path, self)

    @classmethod
    def load(cls, path: str | os.PathLike[str], estimator: nn.Module | None = None) -> "Enhancer":
        """Read what :meth:`save` wrote, running no code from the file.

        An estimator of your own must be passed in; it receives the saved weights.
        """
        return storage.read(path, cls, estimator)

    @classmethod
    def from_preset(
        cls, name: str = "tuned", sample_rate: int = 16000, **common: Any
    ) -> "Enhancer":
        """``"tuned"`` or ``"paper"``. ``common``, such as ``guard``, goes to the beamformer."""
        checks.check_count("sample_rate", sample_rate, 1)
        return cls(presets.build(name, sample_rate, common), sample_rate)

    def _fits_a_stream(self, waveform: Tensor, noise: Tensor | str) -> bool:
        """Without gradients, blocks that stay in the CPU's cache are several times faster."""
        tensors = [waveform, *self.parameters(), *([noise] if isinstance(noise, Tensor) else [])]
        tracked = torch.is_grad_enabled() and any(tensor.requires_grad for tensor in tensors)
        return self.estimator is None and not tracked and checks.is_readable(waveform)

    def _check_noise(self, noise: Any, waveform: Tensor | None) -> None:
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

    def _noise_source(
        self, noise: Tensor | str, waveform: Tensor | None, lengths: Tensor | None
    ) -> dict[str, Tensor]:
        if not isinstance(self.beamformer, NoiseBasedBeamformer):
            return {}
        if isinstance(noise, Tensor):
            return {"noise_scm": noise_scms.recorded_scm(self.stft, noise)}
        if noise == "auto" and waveform is not None:
            return {"noise_scm": noise_scms.estimated_scm(self.stft, waveform, lengths)}
        return {}

    def _at_once(
        self,
        waveform: Tensor,
        noise: Tensor | str,
        lengths: Tensor | None,
        apply_to: Tensor | None,
        arguments: dict[str, Any],
    ) -> Tensor:
        x = self.stft(sanitised(waveform))
        if self.estimator is not None:
            arguments = with_estimates(arguments, self.estimator(x, None)[0])
        if "noise_scm" not in arguments and "noise_mask" not in arguments:
            arguments = {**arguments, **self._noise_source(noise, waveform, lengths)}
        if apply_to is not None:
            arguments = {**arguments, "apply_to": self.stft(sanitised(apply_to))}
        y = self.beamformer(x, **arguments)
        return self.stft.inverse(y, waveform.shape[-1]).to(waveform.dtype)
