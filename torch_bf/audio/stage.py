"""The stage: one step of an :class:`~torch_bf.Enhancer`."""

from dataclasses import dataclass, field
from typing import Any

import torch
from torch import Tensor, nn

from torch_bf.audio.noise import Noise
from torch_bf.audio.stft import STFT

Survey = tuple[Tensor, Tensor, Tensor]


@dataclass
class Context:
    """What a stage may know beside its input. Signals here have the form of that input.

    Attributes:
        sample_rate: In Hz.
        reference: The channel that the enhancer returns, one per item, or None for all.
        noise: Where the noise's covariance comes from.
        mixture: The enhancer's input. A stage that mends microphones may replace it.
        lengths: Samples per item, in ``forward`` on a padded batch.
        apply_to: A signal to filter as the input is, or None. A stage that can do so replaces it.
        unfiltered: The waveform that ``apply_to`` was at the start.
        before_filter: The waveforms that ``offline``'s spatial filter took, and ``apply_to`` then.
        first_result: One microphone before that filter, and after its first round.
        survey: The state of the microphones, if choosing the reference has found it already.
        left_out: A stage may set this to ``(batch, channel, samples)``, true where it found a
            microphone broken. The corpus report names them.
        arguments: The options of the call, for beamformers.
        last: The enhancer's last stage.
    """

    sample_rate: int
    reference: int | Tensor | None
    noise: Noise
    mixture: Any = None
    lengths: Tensor | None = None
    apply_to: Tensor | None = None
    unfiltered: Tensor | None = None
    before_filter: tuple[Tensor, Tensor | None] | None = None
    first_result: tuple[Tensor, Tensor] | None = None
    survey: Survey | None = None
    left_out: Tensor | None = None
    arguments: dict[str, Any] = field(default_factory=dict)
    last: nn.Module | None = None

    def without_padding(self, waveform: Tensor) -> Tensor:
        """Zero past each item's length."""
        if self.lengths is None:
            return waveform
        time = torch.arange(waveform.shape[-1], device=waveform.device)
        return waveform * (time < self.lengths[..., None, None])

    def at_reference(self, x: Tensor) -> Tensor:
        """A waveform or spectrogram with only the channels that the enhancer returns."""
        axis = -3 if x.is_complex() else -2
        if self.reference is None or x.shape[axis] == 1:
            return x
        if isinstance(self.reference, int):
            return x.narrow(axis, self.reference, 1)
        index = self.reference.view(*self.reference.shape, *[1] * -axis)
        return x.take_along_dim(index.view(*[1] * (x.ndim - index.ndim), *index.shape), axis)


class Stage(nn.Module):
    """One step of an enhancer. Subclass it, and write ``stream`` or, if not causal, ``forward``.

    A stage takes and returns waveforms, ``(batch, channel, time)``, or, if it has a window,
    spectrograms, ``(batch, channel, freq, time)``. It keeps the length, and returns all channels or
    ``context.at_reference`` of them. Neighbours with the same window share one STFT.

    Args:
        window: Samples in the STFT's Hann window; None for waveforms.
        hop: Samples between frames; a quarter of the window unless set.
        root: Use the square root of the window, which suits a hop of half of it.

    Attributes:
        causal: Whether no output depends on later input. If not, the enhancer cannot stream, and
            ``forward`` receives long recordings in overlapping blocks.
    """

    causal = True
    #: @private Whether it may ask for the noise's SCM, for which a long file is read twice.
    estimates_noise = False
    # The stage keeps no input, and its output may be overwritten by its next call.
    _borrows = False

    def __init__(self, window: int | None = None, hop: int | None = None, root: bool = False):
        super().__init__()
        self.stft = None if window is None else STFT(1, window, hop, root)

    def stream(self, x: Tensor, state: Any, context: Context) -> tuple[Tensor, Any]:
        """A chunk's output, and the state for the next. The first state is None."""
        raise NotImplementedError(f"{type(self).__name__} must define stream, or not be causal")

    def forward(self, x: Tensor, context: Context) -> Tensor:
        """The output for a whole signal."""
        return self.stream(x, None, context)[0]

    def config(self) -> dict[str, Any]:
        """@private The constructor's arguments, for the package's own stages."""
        stft = self.stft
        return {} if stft is None else {"window": stft.window, "hop": stft.hop, "root": stft.root}

    def resolution(self, part: nn.Module) -> STFT | None:
        """@private The STFT in which one of the stage's modules works."""
        return self.stft
