"""Inputs, and every beamformer with every noise source beside its reference."""

import subprocess
import sys
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pytest
import soundfile
import torch

import torch_bf
from torch_bf import functional, reference
from torch_bf.modules.mixture import GuidedMWF

ROOT = Path(__file__).parent.parent
COMMAND = [sys.executable, "-m", "torch_bf"]
TOLERANCE = {torch.complex128: 1e-9, torch.complex64: 1e-3}


def error(found, expected):
    found, expected = (
        torch.as_tensor(v).detach().cpu().to(torch.complex128) for v in (found, expected)
    )
    assert found.shape == expected.shape
    return float((found - expected).norm() / expected.norm().clamp(min=1e-300))


def spectrogram(*shape, dtype=torch.complex128):
    return torch.randn(*shape, dtype=dtype)


def random_scm(channels, bins, *leading):
    return functional.spatial_covariance(spectrogram(*leading, channels, bins, 6 * channels))


def move(arguments, device):
    return {name: value.to(device) for name, value in arguments.items()}


def in_time(arguments, frames):
    return {n: v if n.endswith("_scm") else v[..., frames] for n, v in arguments.items()}


class Case(NamedTuple):
    module: type
    equations: object
    sources: tuple = ()
    config: tuple = ()

    def build(self, **options):
        return self.module(**dict(self.config), **options)

    def arguments(self, x):
        mask, scm = x.shape[:-3] + x.shape[-2:], x.shape[-3:-1]
        return {
            name: random_scm(*scm)
            if name.endswith("_scm")
            else 0.05 + 0.9 * torch.rand(mask).double()
            for name in self.sources
        }

    def expected_weights(self, x, **arguments):
        x = x.numpy()
        arguments = {n: v.numpy() if torch.is_tensor(v) else v for n, v in arguments.items()}
        if self.module is not torch_bf.OnlineICE and not any("noise" in n for n in arguments):
            arguments["tracked_scm"] = reference.track_presence(x)[1]
        return self.equations(x, **dict(self.config), **arguments)

    def expected(self, x, **arguments):
        return reference.apply_weights(self.expected_weights(x, **arguments), x.numpy())


MIXTURE = {
    "mod": (torch_bf.ModPMWF, reference.mod_pmwf),
    "gev": (torch_bf.GEVMVDR, reference.gev_mvdr),
    "ur": (torch_bf.URMWF, reference.ur_mwf),
    "hybrid": (torch_bf.HybridMWF, reference.hybrid_mwf),
}
SUPERVISED = {"pmwf": (torch_bf.PMWF, reference.pmwf), "sdw": (torch_bf.SDWMWF, reference.sdw_mwf)}
NOISE = {"known": ("noise_scm",), "masked": ("noise_mask",), "blind": ()}
CASES = {
    f"{n}-{kind}": Case(*pair, names)
    for n, pair in MIXTURE.items()
    for kind, names in NOISE.items()
}
CASES |= {
    f"{n}-{speech}-{noise}": Case(*pair, (f"speech_{speech}", f"noise_{noise}"))
    for n, pair in SUPERVISED.items()
    for speech in ("scm", "mask")
    for noise in ("scm", "mask")
}
CASES["hybrid-dereverb"] = Case(*MIXTURE["hybrid"], NOISE["known"], (("dereverb", 0.3),))
CASES["guided-masked"] = Case(GuidedMWF, reference.guided_mwf, NOISE["masked"])
CASES["gev-speech-mask"] = Case(*MIXTURE["gev"], ("speech_mask", "noise_mask"))
CASES["gev-speech-mask-known"] = Case(*MIXTURE["gev"], ("speech_mask", "noise_scm"))
CASES["isce"] = Case(torch_bf.OnlineICE, reference.online_ice)
CASES["imce"] = Case(torch_bf.OnlineICE, reference.online_ice, config=(("sources", 2),))
CORE = ("mod-known", "gev-known", "ur-known")
# One of each recursion and noise source.
VARIED = (*CORE, "mod-masked", "mod-blind", "hybrid-known", "sdw-mask-mask", "pmwf-scm-scm", "imce")


def cases(*names):
    return pytest.mark.parametrize("case", [pytest.param(CASES[n], id=n) for n in names or CASES])


def hard_inputs(channels=3, rate=16000):
    """Name to (waveform, noise recording)."""
    noise, time = 0.05 * torch.randn(channels, rate), torch.arange(3 * rate) / rate
    lively = 0.05 * torch.randn(channels, len(time)) + torch.randn(len(time)) * (time % 1 > 0.6)
    dying = lively.clone()
    dying[1, len(time) // 2 :] = 0
    mute = torch.cat([lively[:, :rate], torch.zeros(channels, 5 * rate), 1e-3 * noise], dim=1)
    return {
        "silence": (0 * lively, noise),
        "mute then faint noise": (mute, noise),
        "dc": (torch.full_like(lively, 0.5), noise),
        "hum": (torch.sin(2 * torch.pi * 50 * time + torch.rand(channels, 1)), noise),
        "dying microphone": (dying, noise),
        "identical channels": (lively[:1].expand(channels, -1), noise[:1].expand(channels, -1)),
        "silent noise": (lively, 0 * noise),
        "fade": (lively * 10 ** (-10 * time) * (time < 2.5), noise),
    }


def write_noise(path, seconds=0.5, channels=3, rate=16000, seed=0, **options):
    """A file of noise with bursts, in values that every format holds exactly."""
    rng, count = np.random.default_rng(seed), round(seconds * rate)
    samples = 300 * rng.standard_normal((count, channels))
    samples += 3000 * rng.standard_normal((count, 1)) * (np.arange(count)[:, None] % 4000 > 2000)
    samples = samples.round() / 32768
    path.parent.mkdir(parents=True, exist_ok=True)
    soundfile.write(path, samples, rate, **{"subtype": "FLOAT", **options})
    return torch.from_numpy(samples.T).float()


def read(path):
    return torch.from_numpy(soundfile.read(path, always_2d=True)[0].T)


def run_python(code, **options):
    done = subprocess.run(
        [sys.executable, "-c", code], capture_output=True, text=True, cwd=ROOT, **options
    )
    assert done.returncode == 0, done.stderr
    return done.stdout


def onnx_session(path):
    """On one thread, since a second would spin on the other test worker's core."""
    import onnxruntime

    options = onnxruntime.SessionOptions()
    options.intra_op_num_threads = 1
    return onnxruntime.InferenceSession(path, options)
