"""Enhance files, folders and manifests: the jobs behind ``torch-bf enhance`` and ``separate``."""

import functools
import math
import os
from collections.abc import Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import torch

from torch_bf.choice import EnhancerChoice
from torch_bf.corpus import grouping, sharding
from torch_bf.corpus.discovery import Found, Reading, discover
from torch_bf.corpus.jobs import FileResult, Job, identity, place
from torch_bf.corpus.journal import REPORT, Journal
from torch_bf.corpus.manifests import ManifestWriter
from torch_bf.corpus.meetings import stale_turns, turn_jobs, with_own_ids, with_turns
from torch_bf.corpus.settings import Separating, Transcriber, WorkSettings
from torch_bf.corpus.share import Destination, warn, work
from torch_bf.corpus.track_writer import written_turn_jobs
from torch_bf.diarisation.voices import speaker_model
from torch_bf.enhancer import Enhancer
from torch_bf.files import folders, manifest, writing
from torch_bf.files.arrays import positions_for_directions
from torch_bf.files.limits import check_among
from torch_bf.files.recording import Recording
from torch_bf.modules.checks import check_count
from torch_bf.pipeline.noise import NOISE_MODES
from torch_bf.presets import Live, Meeting, Offline, Toward

AnyPath = str | os.PathLike[str]


def _paths(paths: AnyPath | Sequence[AnyPath]) -> list[Path]:
    return [Path(paths)] if isinstance(paths, str | os.PathLike) else [Path(p) for p in paths]


def _device(name: str | torch.device | None) -> torch.device:
    """It opens no CUDA context, since this process may be meant for another GPU."""
    try:
        device = torch.device(name or ("cuda" if torch.cuda.is_available() else "cpu"))
        if device.type == "mps":
            raise RuntimeError("MPS lacks the complex solvers that the filters need; use cpu")
        if device.type != "cuda":
            torch.zeros(1, device=device).cpu()
        elif (device.index or 0) >= (count := torch.cuda.device_count()):
            raise RuntimeError(f"torch finds {count} CUDA devices")
    except (RuntimeError, AssertionError, ImportError) as error:
        raise ValueError(f"cannot use the device {name!r}: {str(error).splitlines()[0]}") from error
    return device


def _is_one_file(target: Path, jobs: list[Job], several: bool) -> bool:
    if target.suffix.lower() not in folders.SUFFIXES or target.is_dir():
        return False
    if several or any(job.turn for job in jobs):
        raise ValueError(
            f"turns and tracks are written a file each, so name a folder and not {target}"
        )
    if len(jobs) > 1:
        raise ValueError(
            f"{len(jobs)} recordings cannot go to the one file {target}: name a folder, "
            "or use --join if the files are the microphones of one recording"
        )
    if target.suffix.lower() not in writing.OUTPUT_SUFFIXES:
        raise ValueError(f"the output must be .wav or .flac, found {target.name}")
    return True


def _name_passed_over(found: Found, journal: Journal, folder: Path) -> None:
    if others := [path for path in found.passed_over if not path.is_dir()]:
        more = f" and {len(others) - 10} more" * (len(others) > 10)
        warn(f"Passed over, as not audio: {', '.join(map(str, others[:10]))}{more}")
    inside = folders.audio_files(folder) if len(others) < len(found.passed_over) else []
    if foreign := [path for path in inside if not journal.lists(path)]:
        warn(f"Passed over {len(foreign)} recordings in the output folder, such as {foreign[0]}")


def enhance_files(
    inputs: AnyPath | Sequence[AnyPath],
    output: AnyPath,
    *,
    method: str | None = None,
    preset: AnyPath | Offline | Live | Meeting | Toward | None = None,
    model: AnyPath | Enhancer | None = None,
    network: str | Sequence[str] | None = None,
    strength: float | None = None,
    latency_ms: float | None = None,
    noise: AnyPath | Sequence[AnyPath] | None = None,
    rttm: AnyPath | None = None,
    reference_channel: int | str | None = None,
    channels: Sequence[int] | None = None,
    join: bool = False,
    group: str | None = None,
    separately: bool = False,
    subtype: str | None = None,
    overwrite: bool = False,
    device: str | torch.device | None = None,
    devices: int = 1,
    batch_seconds: float | None = None,
    chunk_seconds: float = 30.0,
    progress: bool = False,
) -> list[FileResult]:
    """Enhance recordings and return a result for each. A bad file fails alone and raises nothing.

    Args:
        inputs: Audio files, folders or manifests.
        output: A folder, or a ``.wav`` or ``.flac`` file for a single recording.
        method: A beamformer at its own defaults, such as ``"mod-pmwf"``.
        preset: As for :meth:`Enhancer.from_preset`. The default is ``"offline"``, or ``"live"``
            with ``noise="online"``. With ``rttm``, a :class:`~torch_bf.presets.Meeting`.
        model: An enhancer, or the file of a saved one.
        network: ``"off"`` for a preset without its network, or ``"module:Class"`` for each network
            of your own in a saved model.
        strength: The share of the network's suppression to apply, from 0 to 1.
        latency_ms: Enhance as a stream with this latency would, by default with ``live``.
        noise: ``"auto"``, ``"online"``, or a recording of the noise, perhaps a file per microphone.
            The default is what a model was trained with, or else ``"auto"``.
        rttm: Who speaks when: RTTM, Lhotse supervisions or Kaldi's ``segments``. Each turn is then
            separated from the other talkers and written to a file of its own.
        reference_channel: An index, ``"auto"`` or ``"all"``.
        channels: Those to use, counted from 0.
        join: The inputs are the microphones of one recording.
        group: A regular expression. Files whose names differ only in it are one recording.
        separately: Mono files are recordings of their own, even if they seem to be microphones of
            one. Without any of these three, such files fail.
        subtype: ``PCM_16``, ``PCM_24``, ``PCM_32`` or ``FLOAT``; the input's unless set.
        overwrite: Also replace files that this program did not write, or wrote from other
            recordings. Inputs never are.
        device: CUDA if there is one, unless set.
        devices: How many processes to start, one per device.
        batch_seconds: Audio per batch of short files: 60 on the CPU, and what fits on CUDA.
        chunk_seconds: Longer files are read in chunks of this.
        progress: Show a progress bar.
    """
    if not (chunk_seconds > 0 and (batch_seconds is None or batch_seconds > 0)):
        raise ValueError(
            "batch_seconds and chunk_seconds must be positive, "
            f"found {batch_seconds} and {chunk_seconds}"
        )
    is_named, noise = noise is not None, "auto" if noise is None else noise
    mode = noise if isinstance(noise, str) and noise in NOISE_MODES else "recording"
    if isinstance(preset, Meeting) and rttm is None:
        raise ValueError("the preset Meeting needs turns: give rttm, or use separate")
    meeting, preset = (preset, None) if isinstance(preset, Meeting) else (Meeting(), preset)
    unused: dict[str, object] = {"method": method, "model": model}
    unused["noise"] = mode != "auto" and noise
    unused |= {"strength": strength, "latency_ms": latency_ms}
    unused["preset"] = preset != "offline" and preset
    if rttm is not None and (given := [f"{name} {v}" for name, v in unused.items() if v]):
        raise ValueError(f"turns have a separation of their own, and take no {given[0]}")
    default = "live" if mode == "online" or latency_ms else "offline"
    choice = EnhancerChoice(
        method, preset, model, reference_channel, network, default, strength, latency_ms
    )
    mode = mode if is_named else choice.at(choice.usual_rate).noise
    noise_files = tuple(_paths(noise) if mode == "recording" else ())
    if noise_files:
        Recording(noise_files, channels)  # Fail once, and not for every input.
    selected = None if channels is None else list(channels)
    settings = WorkSettings(choice, mode, selected, subtype, batch_seconds, chunk_seconds, meeting)
    reading = Reading(join, group, separately, None if rttm is None else Path(rttm))
    corpus = _Corpus(_paths(inputs), Path(output), reading, overwrite, device, devices, progress)
    return corpus.run(settings, noise_files)


def separate_files(
    inputs: AnyPath | Sequence[AnyPath],
    output: AnyPath,
    *,
    speakers: int | None = None,
    turns: bool = False,
    array: str | None = None,
    pause: float = Meeting.longest_pause_seconds,
    voices: str | None = None,
    transcriber: Transcriber | None = None,
    reference_channel: int | str | None = None,
    channels: Sequence[int] | None = None,
    subtype: str | None = None,
    **options: Any,
) -> list[FileResult]:
    """A result for each recording, whose output is its picture. ``options`` are as above."""
    positions = None if array is None else positions_for_directions(array).round(6).tolist()
    check_count("speakers", 1 if speakers is None else speakers, 1)
    if not 0 <= pause < math.inf:
        raise ValueError(f"--pause must be 0 or more seconds, found {pause}")
    meeting = Meeting(longest_pause_seconds=max(pause, 1e-3))
    rttm = None if (given := options.pop("rttm", None)) is None else Path(given)
    if rttm is not None and (voices is not None or meeting != Meeting()):
        raise ValueError(f"the turns of {rttm} are taken as given, with no --voices or --pause")
    joining = {name: options.pop(name) for name in options.keys() & {"join", "group", "separately"}}
    reading = Reading(**joining, rttm=rttm)
    if voices is not None:
        speaker_model(voices)  # Fail once, and before any work.
    choice = EnhancerChoice(reference_channel=reference_channel)
    separating = Separating(speakers, turns, positions, voices, transcriber)
    selected = None if channels is None else list(channels)
    settings = WorkSettings(choice, "auto", selected, subtype, None, 0, meeting, separating)
    return _Corpus(_paths(inputs), Path(output), reading, **options).run(settings, ())


@dataclass
class _Corpus:
    sources: list[Path]
    target: Path
    reading: Reading
    overwrite: bool = False
    device: str | torch.device | None = None
    devices: int = 1
    progress: bool = False

    def _without_own_outputs(self, jobs: list[Job]) -> list[Job]:
        """Tracks and turns may lie beside their recordings, where a rerun finds them."""
        folder = self.target.resolve()
        journal = Journal(folder, 0)

        def is_own(path: Path) -> bool:
            real = path.resolve()
            return real.is_relative_to(folder) and real.is_file() and journal.wrote(real, time=True)

        found = (job for job in jobs if job.entry is None and job.inputs[0] not in self.sources)
        own = {job for job in found if is_own(job.inputs[0])}
        return [job for job in jobs if job not in own] or jobs

    def _jobs(
        self, settings: WorkSettings, noise: tuple[Path, ...]
    ) -> tuple[Found, list[Job], set[object]]:
        """With the identities of all files that are read."""
        names_a_channel = settings.choice.reference not in (0, "auto", None)
        positional = settings.channels is not None or names_a_channel
        whole = self.reading.rttm is not None or settings.separating is not None
        found = discover(self.sources, self.target, self.reading, positional, not whole)
        jobs = [replace(job, noise=job.noise or noise) for job in found.jobs]
        jobs = with_own_ids(self._without_own_outputs(jobs)) if whole else jobs
        jobs = jobs if self.reading.separately else grouping.refusing_lone_microphones(jobs)
        named = {*self.sources, *found.named, *settings.choice.files}
        named |= {path for job in jobs for path in job.inputs + job.noise}
        if (rttm := self.reading.rttm) is not None:
            named.add(rttm)
            jobs = with_turns(jobs, rttm, self.reading.join)
            jobs = jobs if settings.separating else turn_jobs(jobs, settings.meeting)
        if settings.separating:
            jobs = [
                job if job.problem else replace(job, output=job.output.with_suffix(".png"))
                for job in jobs
            ]
        return found, jobs, set(map(identity, named))

    def run(self, settings: WorkSettings, noise: tuple[Path, ...]) -> list[FileResult]:
        if self.devices < 1:
            raise ValueError(f"devices must be positive, found {self.devices}")
        if settings.subtype is not None:
            check_among("subtype", [settings.subtype], writing.SUBTYPE_BYTES)
        device, (found, jobs, read) = _device(self.device), self._jobs(settings, noise)
        if settings.separating:
            separating = replace(settings.separating, read=frozenset(read))
            settings = replace(settings, separating=separating)
        to_file = _is_one_file(self.target, jobs, several=settings.separating is not None)
        folder = self.target.parent if to_file else self.target
        if folder.exists() and not folder.is_dir():
            raise ValueError(f"the output folder {folder} is an existing file")
        if identity(folder / REPORT) in read and not to_file:
            raise ValueError(f"the report {folder / REPORT} would overwrite an input")
        jobs = [replace(jobs[0], output=Path(self.target.name))] if to_file else jobs
        jobs = place(jobs, folder, read, confine=not to_file, audio=not settings.separating)
        searched = (path for path in (*self.sources, *found.passed_over) if path.is_dir())
        corpora = tuple(map(Path.resolve, searched))
        to = Destination(None if to_file else folder, self.overwrite, corpora)

        run = functools.partial(work, settings, to, self.progress)
        if self.devices > 1 or sharding.launched_processes() > 1:
            outcomes, reports = sharding.run_sharded(run, jobs, device, self.devices)
        else:
            outcomes, reports = run(jobs, device, 0), True
        outcomes = sorted(outcomes, key=lambda one: one.job.index)
        if reports and not to_file:
            journal = Journal(folder, 0)
            _name_passed_over(found, journal, folder)
            rows = [{**one.result._asdict(), "reference": one.reference} for one in outcomes]
            manifest.write_table(folder / REPORT, rows)
            finished = [one.job for one in outcomes if one.status != "failed"]
            if settings.separating:
                per_turn = finished if settings.separating.per_turn else []
                finished = [t for job in per_turn for t in written_turn_jobs(job, settings.meeting)]
            journal.remove_own(path for path in stale_turns(jobs) if identity(path) not in read)

            def replaceable(path: Path) -> bool:
                return identity(path) not in read and not to.refusal(path, journal)

            ManifestWriter(jobs, folder, journal, replaceable).write(finished)
        return [one.result for one in outcomes]
