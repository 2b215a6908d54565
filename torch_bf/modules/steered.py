"""Beams toward a direction, for an array whose positions are known."""

from typing import Literal

import torch
from torch import Tensor, nn

from torch_bf import directions, functional
from torch_bf.files.limits import check_among
from torch_bf.modules import checks
from torch_bf.modules.calls import given
from torch_bf.modules.supervised import PMWF

KINDS = ("delay-and-sum", "superdirective", "mvdr")


def bin_frequencies(x: Tensor, sample_rate: int) -> Tensor:
    return torch.linspace(0, sample_rate / 2, x.shape[-2], dtype=x.real.dtype, device=x.device)


def check_array(positions: Tensor, channels: int) -> None:
    if positions.shape[-2] != channels:
        raise ValueError(
            f"the array has {positions.shape[-2]} microphones, "
            f"and the audio has {channels} channels"
        )


class SteeredBeamformer(nn.Module):
    """``W = Φv⁻¹aaᴴ / aᴴΦv⁻¹a``: it passes a plane wave from one direction unchanged.

    Args:
        positions: ``(..., channel, 3)`` in metres. An ``nn.Parameter`` is learned.
        sample_rate: In Hz. The spectrogram must have all the bins of an even window.
        kind: What Φv is. White for ``"delay-and-sum"``; diffuse for ``"superdirective"`` (Cox et
            al., 1987); and for ``"mvdr"`` (Capon, 1969) the call's, or else the input's own.
        reference_channel: The one channel to return, as ``(..., freq, time)``; None returns all.
        loading: Added to Φv's diagonal, as a share of its mean. More forgives errors in the
            direction and the positions.
        alpha: Forgetting factor of a Φv that follows the input.

    >>> beam = SteeredBeamformer(0.05 * torch.eye(3), 16000, reference_channel=0)
    >>> beam(torch.randn(3, 161, 50, dtype=torch.complex64), 45.0).shape
    torch.Size([161, 50])
    """

    positions: Tensor

    def __init__(
        self,
        positions: Tensor,
        sample_rate: int,
        kind: Literal["delay-and-sum", "superdirective", "mvdr"] = "superdirective",
        *,
        reference_channel: int | None = None,
        loading: float = 0.03,
        alpha: float = 0.995,
    ) -> None:
        super().__init__()
        check_among("kind", [kind], KINDS)
        if isinstance(positions, nn.Parameter):
            self.positions = positions
        else:
            self.register_buffer("positions", torch.as_tensor(positions))
        self.sample_rate, self.kind, self.loading = sample_rate, kind, loading
        self.reference_channel = checks.check_reference(reference_channel)
        self.adaptive = PMWF(
            reference_channel=reference_channel, loading=loading, alpha=alpha, guard=False
        )

    def forward(
        self,
        x: Tensor,
        azimuth: Tensor | float,
        elevation: Tensor | float = 0.0,
        *,
        noise_scm: Tensor | None = None,
        noise_mask: Tensor | None = None,
    ) -> Tensor:
        """Filter ``x``, ``(..., channel, freq, time)``, to the same shape or to the reference.

        Args:
            azimuth, elevation: In degrees: numbers, or tensors over the leading axes.
            noise_scm, noise_mask: For ``"mvdr"``, as for the other beamformers.
        """
        noise = {"noise_scm": noise_scm, "noise_mask": noise_mask}
        return self.stream(x, None, azimuth, elevation, **noise)[0]

    def stream(
        self,
        x: Tensor,
        state: Tensor | None,
        azimuth: Tensor | float,
        elevation: Tensor | float = 0.0,
        *,
        noise_scm: Tensor | None = None,
        noise_mask: Tensor | None = None,
    ) -> tuple[Tensor, Tensor | None]:
        """A chunk's output and the state for the next. The direction may change between chunks."""
        noise = given({"noise_scm": noise_scm, "noise_mask": noise_mask})
        checks.check_spectrogram("x", x)
        check_array(self.positions, x.shape[-3])
        positions, hertz = self.positions.to(x.real.dtype), bin_frequencies(x, self.sample_rate)
        steering = directions.steering_vector(positions, hertz, azimuth, elevation)[..., None]
        if self.kind == "mvdr":
            noise = noise or {"noise_mask": 1.0}
            return self.adaptive.stream(x, state, speech_scm=steering * steering.mH, **noise)
        if noise:
            raise TypeError(f"only mvdr takes {', '.join(noise)}, and this beam is {self.kind}")
        field = torch.eye(x.shape[-3], dtype=x.dtype, device=x.device)
        if self.kind == "superdirective":
            coherence = directions.diffuse_coherence(positions, hertz)
            field = functional.load_diagonal(coherence, self.loading)
        reference = checks.check_reference(self.reference_channel, x.shape[-3])
        weights = functional.lcmv_weights(steering, field)
        weights = weights if reference is None else weights[..., reference, None]
        y = functional.apply_weights(weights[..., None, :, :], x)
        return y if reference is None else y.squeeze(-3), None
