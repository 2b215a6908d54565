"""Contests on a batch of whole recordings that is already on the device."""

import functools
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from torch_bf import reference
from torch_bf.benchmarking import baselines
from torch_bf.benchmarking.contests import FEW_ITEMS, RATE, Size
from torch_bf.benchmarking.pipelines import three_talkers
from torch_bf.benchmarking.timing import Contestant
from torch_bf.enhancer import Enhancer
from torch_bf.modules import CACGMM, PMWF, WPE, MaskBasedBeamformer
from torch_bf.ops.whole import least_loading
from torch_bf.pipeline.stft import STFT

MODES = ("wpe", "cacgmm", "front_end", "offline_batch")
# Both iterate in single precision, so they agree less closely than one pass would.
ITERATED_AGREEMENT = 2e-2
SENSOR_NOISE = 0.5
# The reference takes this many bins of one item, and is rated as if the others cost as much.
REFERENCE_BINS = 32


def _gss() -> Any:
    """desh2608/gss and CuPy, if both import."""
    try:
        import cupy
        import gss.core
        import gss.wpe
    except ImportError:
        return None
    return cupy, gss.wpe.wpe, gss.core.GSS


class Batches:
    """Copies of one scene, at gss's settings: 64 ms frames that are 16 ms apart.

    gss takes one recording in each call, so it is given the first.
    """

    def __init__(self, size: Size, device: torch.device) -> None:
        self.size, self.device = size, device
        mixture = three_talkers(size.microphones, size.seconds)["mixture"]
        # Without the microphones' own noise, low bins are singular and no two solvers agree.
        mixture = mixture + SENSOR_NOISE * mixture.std() * torch.randn_like(mixture)
        self.waveform = mixture.repeat(size.batch, 1, 1).to(device)
        self.x = STFT(RATE, 1024, 256)(self.waveform)
        self._gss = _gss() if self.x.is_cuda else None
        self._backend = "cuda" if self.x.is_cuda else "numba"

    def _entry(self, run: Callable[[], Any], items: float) -> Contestant:
        return Contestant(run, items * self.size.seconds, slice(None), ITERATED_AGREEMENT)

    def _ours(self, build: Callable[..., Any], *others: Tensor) -> dict[str, Contestant]:
        x, fused, portable = self.x, build().to(self.device), build(backend="torch").to(self.device)
        entries = {self._backend: self._entry(lambda: fused(x, *others), len(x))}
        few = x[:FEW_ITEMS]
        entries["portable"] = self._entry(lambda: portable(few, *others), len(few))
        if x.is_cuda:
            on_cpu, operands = build(), [part.cpu() for part in (x[:1], *others)]
            entries["CPU kernels"] = self._entry(lambda: on_cpu(*operands), 1)
        return entries | {"copy": Contestant(x.clone, len(x) * self.size.seconds, None)}

    def _reference(self, run: Callable[..., Any], **options: Any) -> Contestant:
        few = self.x[0, :, :REFERENCE_BINS].cpu().numpy()
        options["loading"] = least_loading(self.x.dtype)
        return self._entry(lambda: run(few, **options)[None], REFERENCE_BINS / self.x.shape[-2])

    def _from_cupy(self, run: Callable[[], Any]) -> Contestant:
        return self._entry(lambda: torch.from_dlpack(run())[None], 1)

    def wpe(self) -> dict[str, Contestant]:
        entries = self._ours(lambda **options: WPE(10, 2, 3, **options))
        entries["reference"] = self._reference(reference.wpe, taps=10, delay=2)
        if self._gss is not None:
            cupy, wpe, _ = self._gss
            bins = cupy.from_dlpack(self.x[0].transpose(0, 1).contiguous())
            entries["gss"] = self._from_cupy(lambda: wpe(bins, 10, 2, 3).swapaxes(0, 1))
        return entries

    def cacgmm(self) -> dict[str, Contestant]:
        """Guided by three talkers who each have half of the time, and a noise."""
        time = torch.linspace(0, 1, self.x.shape[-1], device=self.device)
        talkers = [(time - centre).abs() <= 0.25 for centre in (0.25, 0.5, 0.75)]
        activity = torch.stack([*talkers, time >= 0]).float()
        entries = self._ours(lambda **options: CACGMM(iterations=20, **options), activity)
        guided = functools.partial(reference.cacgmm, activity=activity.cpu().numpy())
        entries["reference"] = self._reference(lambda x, **options: guided(x, **options)[0])
        if self._gss is not None:
            cupy, _, model = self._gss
            operands = [cupy.from_dlpack(part.contiguous()) for part in (self.x[0].mT, activity)]
            entries["gss"] = self._from_cupy(lambda: model(20, 0)(*operands).swapaxes(-2, -1))
        return entries

    def front_end(self) -> dict[str, Contestant]:
        """A training step for two talkers on a padded batch. The masks' gradient is compared."""
        x, frames = self.x[:FEW_ITEMS], self.x.shape[-1]
        lengths = (frames * torch.linspace(1, 0.7, len(x), device=x.device)).long()
        inside = (torch.arange(frames, device=x.device) < lengths[:, None])[:, None, None]
        x, logits = x * inside, torch.randn_like(x[:, :2].real).requires_grad_()
        front, aim = MaskBasedBeamformer(PMWF(loading=0, guard=False)), x[:, 2:4].flip(1)

        def step(run: Callable[[Tensor], Tensor]) -> Contestant:
            def both() -> Tensor:
                y = run(logits.sigmoid())
                return torch.autograd.grad(y, logits, aim)[0] * inside

            return Contestant(both, len(x) * self.size.seconds)

        return {
            self._backend: step(lambda mask: front(x, mask, lengths=lengths)),
            "torchaudio": step(lambda mask: baselines.torchaudio_mvdr(x, mask, inside)),
        }

    def offline_batch(self) -> dict[str, Contestant]:
        """``offline``, from waveforms to waveforms. Devices must agree to 30 dB."""

        def offline(waveform: Tensor) -> Contestant:
            enhancer = Enhancer.from_preset("offline", RATE, reference_channel="auto")
            run = torch.no_grad()(enhancer.to(waveform.device))
            return self._entry(lambda: run(waveform), len(waveform))._replace(tolerance=10**-1.5)

        entries = {"offline": offline(self.waveform)}
        if self.x.is_cuda:
            entries["CPU kernels"] = offline(self.waveform[:1].cpu())
        seconds = self.size.batch * self.size.seconds
        return entries | {"copy": Contestant(self.waveform.clone, seconds, None)}
