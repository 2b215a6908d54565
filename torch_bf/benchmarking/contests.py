"""Who races in each mode of the benchmark, and on what input."""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torch_bf import functional, reference
from torch_bf.benchmarking import baselines, timing
from torch_bf.benchmarking.timing import Contestant
from torch_bf.enhancer import Enhancer
from torch_bf.modules.noise_based import NoiseBasedBeamformer
from torch_bf.ops.fused.graph import LEAVES
from torch_bf.ops.fused.program import Kernel, Trace
from torch_bf.ops.recursion import Options
from torch_bf.ops.recursions import PMWF
from torch_bf.pipeline.stft import STFT
from torch_bf.presets import curves

RATE = 16000
FRAME_RATE = 200
LIVE_HOPS = 2000
# The slowest contestants run on one item's first second, and are compared by throughput.
SAMPLE_FRAMES = FRAME_RATE
# These many items are enough for the CPU, and for what holds every frame's SCM.
FEW_ITEMS = 4
# ICE amplifies rounding, most of all from a singular start. With this much loading, which costs no
# more, its contestants agree over the first frames.
ICE_LOADING, ICE_FRAMES = 1e-2, 30
REFERENCES: dict[str, Callable[..., Any]] = {
    "mod-pmwf": reference.mod_pmwf,
    "gev-mvdr": reference.gev_mvdr,
    "ur-mwf": reference.ur_mwf,
    "hybrid": reference.hybrid_mwf,
    "isce": reference.online_ice,
    "imce": partial(reference.online_ice, sources=2),
}
EAGER = {"mod-pmwf": baselines.mod_pmwf, "gev-mvdr": baselines.gev_mvdr, "ur-mwf": baselines.ur_mwf}


class Size(NamedTuple):
    microphones: int
    batch: int
    seconds: float


class Contest:
    """One method on one input: white noise, with a louder source for half of each second."""

    def __init__(self, method: str, size: Size, device: torch.device) -> None:
        self.method, self.size, self.device = method, size, device
        self.audio_seconds, count = size.batch * size.seconds, round(size.seconds * RATE)
        source = torch.randn(size.batch, 1, count) * (torch.arange(count) % RATE > RATE // 2)
        self.waveform = (torch.randn(size.batch, size.microphones, count) + 2 * source).to(device)
        self.noise = torch.randn(size.batch, size.microphones, 2 * RATE).to(device)
        self.x = STFT(RATE)(self.waveform)
        self.config: dict[str, Any] = {"loading": ICE_LOADING} if method in ("isce", "imce") else {}
        self.beamformer = curves.build_method(method, **self.config).to(device)
        self.known: dict[str, Any] = {}
        if isinstance(self.beamformer, NoiseBasedBeamformer):
            self.known = {"noise_scm": functional.spatial_covariance(STFT(RATE)(self.noise))}

    def _entry(self, run: Callable[[], Any], compared: slice | None = slice(None)) -> Contestant:
        return Contestant(run, self.audio_seconds, compared)

    def own(self) -> dict[str, Contestant]:
        """What ``backend="auto"`` runs, by its name."""
        backend = self.beamformer.bind(self.x, **self.known)[-1].backend
        return {backend: self._entry(lambda: self.beamformer(self.x, **self.known))}

    def forward(self) -> dict[str, Contestant]:
        x, known, entries = self.x, self.known, self.own()
        sample, sample_known = x[:1, ..., :SAMPLE_FRAMES], {n: v[:1] for n, v in known.items()}
        arrays = {name: value.cpu().numpy() for name, value in sample_known.items()}
        portable = curves.build_method(self.method, backend="torch", **self.config).to(x.device)
        seconds = sample.shape[-1] / FRAME_RATE
        compared = slice(None if known else ICE_FRAMES)
        head = x[..., :SAMPLE_FRAMES]
        on_tensors = partial(portable, head, **known)
        entries["portable"] = Contestant(on_tensors, len(x) * seconds, compared)
        frames = sample.cpu().numpy()
        weights = partial(REFERENCES[self.method], frames, **arrays, **self.config)
        slow = Contestant(lambda: reference.apply_weights(weights(), frames), seconds, compared)
        entries["reference"] = slow
        if x.is_cuda:
            entries["CPU kernels"] = self._on_cpu(compared)
        if self.method in EAGER:
            entries["eager loop"] = self._entry(lambda: EAGER[self.method](x, known["noise_scm"]))
        if self.method == "mod-pmwf":
            silent, existing = x.clone(), torch.empty_like(x)
            silent[..., FRAME_RATE // 2 :] = 0
            few = x[:FEW_ITEMS], known["noise_scm"][:FEW_ITEMS]
            solve = partial(baselines.torchaudio_solve, *few)
            entries["torchaudio"] = Contestant(solve, len(few[0]) * self.size.seconds)
            on_silence = partial(self.beamformer, silent, **known)
            entries["on silence"] = self._entry(on_silence, slice(FRAME_RATE // 2))
            entries["copy"] = self._entry(x.clone, None)
            entries["copy, no allocation"] = self._entry(lambda: existing.copy_(x), None)
            entries["peak arithmetic"] = self._arithmetic()
        return entries

    def _on_cpu(self, compared: slice) -> Contestant:
        beamformer, x = curves.build_method(self.method, **self.config), self.x[:FEW_ITEMS].cpu()
        known = {name: value[:FEW_ITEMS].cpu() for name, value in self.known.items()}
        return Contestant(lambda: beamformer(x, **known), len(x) * self.size.seconds, compared)

    def _arithmetic(self) -> Contestant:
        """A float32 matrix product with as many operations as the kernel."""
        program = Trace(Kernel(PMWF, Options(self.size.microphones), torch.float32)).forward()
        per_point = sum(program.graph.nodes[index][0] not in LEAVES for index in program.order)
        side = round((per_point * self.x[:, 0].numel() / 2) ** (1 / 3) / 16) * 16 or 16
        matrix, product = torch.randn(2, side, side, device=self.device)
        return self._entry(lambda: torch.mm(matrix, matrix, out=product), None)

    def _with_gradient(
        self, run: Callable[..., Tensor], *inputs: Tensor, since: int = 0
    ) -> Contestant:
        leaves, cotangent = [tensor.detach().requires_grad_() for tensor in inputs], self.x.flip(-1)

        def step() -> Tensor:
            return torch.autograd.grad(run(*leaves), leaves, cotangent)[0]

        return self._entry(step, slice(since, None))

    def backward(self) -> dict[str, Contestant]:
        if self.method not in EAGER:
            return {}
        inputs = (self.x, self.known["noise_scm"])
        return {
            next(iter(self.own())): self._with_gradient(self.beamformer, *inputs),
            "eager loop": self._with_gradient(EAGER[self.method], *inputs),
            "forward alone": self._entry(lambda: self.beamformer(*inputs), None),
        }

    def masked(self) -> dict[str, Contestant]:
        """Forward and backward from a mask. The starts differ, so the last fifth is compared."""
        if self.method != "mod-pmwf":
            return {}
        mask, since = torch.rand_like(self.x[:, 0].real), self.x.shape[-1] * 4 // 5
        backend = self.beamformer.bind(self.x, noise_mask=mask)[-1].backend
        guarded = self._with_gradient(lambda x, m: self.beamformer(x, noise_mask=m), self.x, mask)
        eager = self._with_gradient(baselines.masked_mod_pmwf, self.x, mask, since=since)
        return {backend: guarded, "eager loop": eager}

    def waveforms(self) -> dict[str, Contestant]:
        enhancer, flat = Enhancer(self.beamformer), self.waveform.flatten(0, 1)
        window, hop = enhancer.stft.windows(flat)[0], enhancer.stft.hop

        def round_trip() -> Tensor:
            x = torch.stft(flat, len(window), hop, window=window, return_complex=True)
            return torch.istft(x, len(window), hop, window=window, length=flat.shape[-1])

        own = self._entry(lambda: enhancer(self.waveform, self.noise))
        return {next(iter(self.own())): own, "stft + istft": self._entry(round_trip, None)}

    def live(self) -> list[dict[str, Any]]:
        """One hop of one item at a time, on one thread."""
        enhancer, rows = Enhancer(self.beamformer), []
        hops = self.waveform[0].split(enhancer.stft.hop, -1)[:LIVE_HOPS]
        sources: dict[str, Any] = {"noise known": self.noise[0]} if self.known else {}
        for name, noise in {**sources, "blind": "online"}.items():
            rows.append(timing.hop_times(name, enhancer.stream(noise).push, hops, 1 / FRAME_RATE))
        return rows
