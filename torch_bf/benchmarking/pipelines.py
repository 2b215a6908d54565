"""Contests of the whole presets, on one recording of three talkers who take turns."""

import importlib.util
import tempfile
from pathlib import Path
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torch_bf.benchmarking import timing
from torch_bf.benchmarking.contests import RATE, Size
from torch_bf.benchmarking.timing import Contestant
from torch_bf.corpus.enhance import separate_files
from torch_bf.enhancer import Enhancer
from torch_bf.files.writing import write_audio
from torch_bf.modules import WPE, HybridMWF
from torch_bf.modules.network import MaskEstimator
from torch_bf.pipeline.stft import STFT
from torch_bf.simulation import rooms, scenes

MODES = ("offline", "noise", "meeting", "hop")
# A meeting is this many times longer than the other recordings, so that it spans several stretches.
MEETING_FACTOR = 12


def _installed(*packages: str) -> bool:
    return all(map(importlib.util.find_spec, packages))


def three_talkers(microphones: int, seconds: float) -> dict[str, Tensor]:
    room = rooms.modelled_room(np.random.default_rng(0), f"circle:{microphones}:0.2", 0.5, 3, RATE)
    config = scenes.SceneConfig(
        seconds=seconds, talkers=(3,), turns=1.0, noises=("coloured",), noise_seconds=2.0
    )
    signals = scenes.make_scene(config, 0, room).mix(10.0)
    return {name: torch.from_numpy(signal) for name, signal in signals.items()}


class Pipelines:
    """nara_wpe, pb_bss and ONNX Runtime take part where they are installed, on the CPU."""

    def __init__(self, size: Size, device: torch.device) -> None:
        self.size, self.device, self._folder = size, device, tempfile.TemporaryDirectory()
        signals = three_talkers(size.microphones, size.seconds)
        self.waveform, self.recorded = (signals[name].to(device) for name in ("mixture", "noise"))
        self.x = STFT(RATE, 512, 128)(self.waveform)

    def _preset(self, name: str, **options: Any) -> Enhancer:
        options.setdefault("reference_channel", 0)
        return Enhancer.from_preset(name, RATE, **options).to(self.device)

    def _entry(self, run: Any, *inputs: Any) -> Contestant:
        return Contestant(lambda: run(*inputs), self.size.seconds, None)

    def _nara_wpe(self, x: Tensor, delay: int, seconds: float) -> dict[str, Contestant]:
        if not _installed("nara_wpe"):
            return {}
        from nara_wpe.wpe import wpe

        bins = np.ascontiguousarray(x.cpu().numpy().swapaxes(0, 1))
        return {"nara_wpe": Contestant(lambda: wpe(bins, 10, delay, 3), seconds, None)}

    def _pb_bss(self) -> dict[str, Contestant]:
        """The same job from the usual parts: WPE, a cACGMM of two classes, and Souden's MVDR."""
        if not _installed("nara_wpe", "pb_bss"):
            return {}
        from nara_wpe import utils, wpe
        from pb_bss import distribution, extraction, permutation_alignment

        def enhance(waveform: np.ndarray) -> np.ndarray:
            x = wpe.wpe(utils.stft(waveform, 512, 128).transpose(2, 0, 1), 10, 3, 3)
            trainer, frames = distribution.CACGMMTrainer(), x.swapaxes(1, 2)
            masks = trainer.fit(frames, num_classes=2, iterations=20).predict(frames)
            align = permutation_alignment.DHTVPermutationAlignment.from_stft_size(512)
            masks = align(masks.swapaxes(0, 1))
            scms = [extraction.get_power_spectral_density_matrix(x, mask) for mask in masks]
            weights = extraction.get_mvdr_vector_souden(*scms, ref_channel=0)
            y = extraction.apply_beamforming_vector(weights, x)
            return np.asarray(utils.istft(y.T, 512, 128))

        return {"nara_wpe, pb_bss": self._entry(enhance, self.waveform.cpu().numpy())}

    def offline(self) -> dict[str, Contestant]:
        """WPE has 10 taps, delay 3 and 3 iterations, on a complex64 512-point STFT with hop 128."""
        plain = self._preset("offline", reference_channel="auto", network=False)
        whole = self._preset("offline", reference_channel="auto")
        return {
            "WPE": self._entry(WPE(10, 3, 3).to(self.device), self.x),
            "offline": self._entry(whole, self.waveform),
            "offline, no network": self._entry(plain, self.waveform),
            **self._nara_wpe(self.x, 3, self.size.seconds),
            **self._pb_bss(),
        }

    def noise(self) -> dict[str, Contestant]:
        tuned = self._preset("tuned")
        sources = {"known": self.recorded, "auto": "auto", "online": "online"}
        return {f"tuned, {n}": self._entry(tuned, self.waveform, s) for n, s in sources.items()}

    def meeting(self) -> dict[str, Contestant]:
        """From file to files. nara_wpe has only its own call, with 64 ms windows and delay 2."""
        seconds, folder = MEETING_FACTOR * self.size.seconds, Path(self._folder.name)
        mixture = three_talkers(self.size.microphones, seconds)["mixture"]
        write_audio(folder / "a.wav", [mixture.numpy()], RATE, mixture.shape)

        def run(**options: Any) -> Path:
            output = Path(tempfile.mkdtemp(dir=folder))
            results = separate_files(folder / "a.wav", output, device=self.device, **options)
            if failed := [result.cause for result in results if result.status != "done"]:
                raise ValueError(f"a turn failed: {failed[0]}")
            return output

        # Turns that do not fit the audio would cost their correction, and flatter ``separate``.
        rttm = run() / "a.rttm"
        rival = self._nara_wpe(STFT(RATE, 1024, 256)(mixture), 2, seconds)
        guided = Contestant(lambda: run(rttm=rttm), seconds, None)
        blind = Contestant(run, seconds, None)
        return {"turns": guided, "separate": blind, **rival}

    def _exported(self, enhancer: Enhancer) -> Any:
        import onnxruntime

        from torch_bf.export.hop import export

        path, options = Path(self._folder.name, "hop.onnx"), onnxruntime.SessionOptions()
        state = [np.zeros(export(enhancer, len(self.waveform), path)["state_size"], np.float32)]
        options.intra_op_num_threads = 1
        session = onnxruntime.InferenceSession(path, options)

        def push(hop: Tensor) -> None:
            state[0] = session.run(None, {"samples": hop.numpy(), "state": state[0]})[1]

        return push

    def hop(self) -> list[dict[str, Any]]:
        steered = Enhancer(HybridMWF(reference_channel=0), estimator=MaskEstimator()).eval()
        enhancers = {name: self._preset(name) for name in ("live", "tuned", "paper")}
        pushes = {}
        if self.device.type == "cpu" and _installed("onnxruntime", "onnxscript"):
            pushes = {f"{n}, ONNX Runtime": (self._exported(e), e) for n, e in enhancers.items()}
        enhancers["live, no network"] = self._preset("live", network=False)
        enhancers["live at 8 ms"] = self._preset("live", latency=RATE // 125)
        enhancers["MaskEstimator"] = steered.to(self.device)
        pushes = {name: (e.stream().push, e) for name, e in enhancers.items()} | pushes
        rows = []
        for name, (push, enhancer) in pushes.items():
            size = enhancer.stft.hop
            hops = self.waveform.unfold(-1, size, size).transpose(0, 1).contiguous().unbind()
            rows.append(timing.hop_times(name, push, hops, size / RATE))
        return rows
