"""The points of a recording in which its talkers are sought."""

import torch
from torch import Tensor

from torch_bf.enhancer import Enhancer
from torch_bf.modules import WPE
from torch_bf.ops import whole
from torch_bf.pipeline import runner
from torch_bf.pipeline.signal import Call
from torch_bf.presets import Live, Meeting, parts
from torch_bf.spatial.mixture import searched_bins
from torch_bf.stages.dereverberation import AdaptiveDereverberation

WINDOW_SECONDS = 0.064


def speech_detector(rate: int) -> Enhancer:
    """It keeps what is speech of one microphone."""
    network = parts.shipped_network("speech")
    return Enhancer.from_preset(Live(False, most_dry_share=0), rate, network=network)


class FrontEnd:
    """WPE on some of the bins, and a network that tells speech from noise."""

    def __init__(self, rate: int, settings: Meeting, device: torch.device) -> None:
        self._rate, self.stft = rate, parts.long_stft(WINDOW_SECONDS, rate)
        wpe = AdaptiveDereverberation(self.stft, WPE(5, 2, 2, loading=1e-3))
        self._steps = [wpe] * settings.dereverberation
        self._detector = speech_detector(rate).to(device)

    def _bins(self, samples: int) -> slice:
        return searched_bins(self.stft.bins, self._rate, samples / self._rate)

    def spectra(self, x: Tensor, samples: int | None = None) -> Tensor:
        return self.stft(x)[..., self._bins(samples or x.shape[-1]), :]

    def __call__(
        self, x: Tensor, samples: int | None = None, own: Tensor | None = None
    ) -> tuple[Tensor, Tensor, Tensor]:
        """Every second frame of a batch, its share that is speech, and its frequencies.

        ``samples`` is the length of the recording that it is cut from, all of which has these bins.
        ``own`` marks the microphones that are one talker's: speech is then sought in their sum.
        """
        spectra = self.spectra(x, samples)
        heard = own if own is not None and own.any() else slice(1)
        detected = self._detector(x[:, heard].sum(1, keepdim=True))[:, 0]
        speech = whole.power(self.spectra(detected, samples))
        mask = (speech / whole.power(spectra[:, heard].sum(1))).nan_to_num(0).clamp(max=1)
        y = runner.once(self._steps, spectra, Call(self._rate)).audio
        hertz = torch.linspace(0, self._rate / 2, self.stft.bins).to(x)
        return y[..., ::2], mask[..., ::2], hertz[self._bins(samples or x.shape[-1])]
