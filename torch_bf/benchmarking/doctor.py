"""``torch-bf doctor``: what is installed, what would run where, and whether it is right."""

import functools
import importlib.metadata
import shutil
import tempfile
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

import torch
from torch import Tensor

from torch_bf import __version__, functional, reference
from torch_bf.benchmarking import timing
from torch_bf.benchmarking.trials import Trials
from torch_bf.files.limits import check_limits
from torch_bf.modules import CACGMM, WPE, ModPMWF
from torch_bf.modules.mixture import GuidedMWF
from torch_bf.modules.noise_based import NoiseBasedBeamformer
from torch_bf.ops import dispatch
from torch_bf.ops.caching import cache_folder
from torch_bf.ops.cuda import prediction
from torch_bf.presets import curves

PACKAGES = ["torch", "cuda-bindings", "numba", "llvmlite", "numpy", "soundfile", "av"]
PACKAGES += ["pytorch-lightning"]
TOLERANCE, LEAST_GAIN_DB = 5e-3, 2.0
BINS, FRAMES, CHECKED_BINS = 161, 400, 3
Verdict = tuple[str, str]  # A word, and the figures behind it.


def _version(package: str) -> str:
    try:
        return f"{package} {importlib.metadata.version(package)}"
    except importlib.metadata.PackageNotFoundError:
        return f"{package} absent"


def _cache(folder: Path) -> str:
    try:
        folder.mkdir(parents=True, exist_ok=True)
        with tempfile.TemporaryFile(dir=folder):
            return f"{folder}, writable, {shutil.disk_usage(folder).free / 2**30:.0f} GiB free"
    except OSError as error:
        return f"{folder}, not writable ({error.strerror}), so nothing compiled is kept"


def _why(name: str, options: Any, x: Tensor) -> str:
    chosen = dispatch.backend_for("auto", name, options, x)
    fused = "cuda" if x.is_cuda else "numba"
    if chosen == fused:
        return f"{name} on {fused}"
    reason = dispatch.obstacle(fused, name, options, dispatch.device_kind(x))
    return f"{name} on {chosen}, since {fused} cannot: {reason or 'its test launch failed'}"


def _backends(x: Tensor) -> Iterator[str]:
    scm = functional.spatial_covariance(x)
    modules = {name: curves.build_method(name, backend="torch") for name in curves.METHODS}
    for name, module in {**modules, "live": GuidedMWF(backend="torch")}.items():
        sources: dict[str, Any] = {"blind": {}}
        if isinstance(module, NoiseBasedBeamformer):
            sources["known noise"] = {"noise_scm": scm}
        for source, given in sources.items():
            recursions = module.to(x.device).bind(x, **given)
            yield f"{name}, {source}: " + "; ".join(_why(r.name, r.options, x) for r in recursions)
    own = dispatch.backend_per_bin("auto", "WPE", x, lambda: prediction.too_large(len(x), 2))
    yield f"WPE and cACGMM: {own}, and matrix products for gradients"


def _checks(x: Tensor) -> Iterator[tuple[str, Callable[[], Tensor], Callable[[], Any]]]:
    """Each with what to run, and what the first bins of its output should be."""
    scm, activity = functional.spatial_covariance(x[..., :100]), torch.ones(2, FRAMES)
    activity[0, : FRAMES // 2] = 0
    few, few_scm = x[:, :CHECKED_BINS].cpu().numpy(), scm[:CHECKED_BINS].cpu().numpy()

    def gradient(backend: str, x: Tensor, scm: Tensor) -> Tensor:
        leaf = x.detach().requires_grad_()
        return torch.autograd.grad(ModPMWF(backend=backend)(leaf, scm), leaf, x)[0]

    def filtered(**noise: Any) -> Any:
        return reference.apply_weights(reference.mod_pmwf(few, **noise), few)

    tracked, mod_pmwf, wpe = reference.track_presence(few)[1], ModPMWF(), WPE(2, loading=1e-3)
    wide = [torch.from_numpy(part).to(torch.complex128) for part in (few, few_scm)]
    yield "Mod-PMWF", lambda: mod_pmwf(x, scm), lambda: filtered(noise_scm=few_scm)
    yield "its gradient", lambda: gradient("auto", x, scm), lambda: gradient("torch", *wide)
    yield "blind Mod-PMWF", lambda: mod_pmwf(x), lambda: filtered(tracked_scm=tracked)
    yield "WPE", lambda: wpe(x), lambda: reference.wpe(few, taps=2, loading=1e-3)
    masks = functools.partial(CACGMM(iterations=3), x, activity.to(x.device))
    yield "cACGMM", masks, lambda: reference.cacgmm(few, activity.numpy(), iterations=3)[0]


def _agrees(
    run: Callable[[], Tensor], expected: Callable[[], Any], device: torch.device
) -> Verdict:
    found, right = run()[:, :CHECKED_BINS].cpu(), torch.as_tensor(expected())
    seconds = min(timing.elapsed(run, device) for _ in range(3))
    error = float((found - right).norm() / right.norm())
    return "ok" if error < TOLERANCE else "MISMATCH", f"error {error:.1e}, {1e3 * seconds:.1f} ms"


def _helps(run: Callable[[], Tensor], device: torch.device) -> Verdict:
    gain, seconds = float(run()), timing.elapsed(run, device)
    word = "ok" if gain > LEAST_GAIN_DB else "TOO LITTLE"
    return word, f"a gain of {gain:.1f} dB, {seconds:.2f} s"


def examine(channels: int, say: Callable[[str], object]) -> bool:
    """Whether every result agrees with the float64 reference, and every preset helps."""
    check_limits(channels, 16000)
    say(", ".join([f"torch_bf {__version__}", *map(_version, PACKAGES)]))
    say(timing.hardware_line())
    say(f"Kernel cache: {_cache(cache_folder())}")
    devices = [torch.device("cuda", index) for index in range(torch.cuda.device_count())]
    if torch.backends.mps.is_available():
        say("mps: present; the commands use the CPU in its place, and it is not checked")
    noise = torch.randn(channels, FRAMES, BINS, dtype=torch.complex64, generator=torch.Generator())
    x, sound = (noise + 2 * noise[:1] * (torch.arange(FRAMES)[:, None] > FRAMES // 2)).mT, True
    trials = Trials(channels)

    def report(title: str, judge: Callable[..., Verdict], *arguments: Any) -> bool:
        try:
            word, figures = judge(*arguments)
        except Exception as error:  # The report must go on, whatever is broken.
            word, figures = "FAILED", f"{type(error).__name__}: {error}"
        say(f"  {title}: {word}, {figures}")
        return word == "ok"

    for device in (torch.device("cpu"), *devices):
        name = f" ({torch.cuda.get_device_name(device)})" if device.type == "cuda" else ""
        say(f"\n{device}{name}, {channels} microphones. Backends:")
        for line in _backends(x.to(device)):
            say(f"  {line}")
        say(f"Against the reference, and the time for {FRAMES} frames of {BINS} bins:")
        for title, *check in _checks(x.to(device)):
            sound &= report(title, _agrees, *check, device)
        say("From end to end, on a noisy conversation:")
        for title, run in trials.on(device).items():
            sound &= report(title, _helps, run, device)
    say("\nAll results agree." if sound else "\nSome results are wrong. Please report this text.")
    return sound
