"""Enhance files, folders and manifests: the job behind ``torch-bf enhance``."""

import functools
import os
import shlex
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path

import torch

from torch_bf.choice import EnhancerChoice
from torch_bf.corpus import grouping, sharding
from torch_bf.corpus.discovery import Found, discover
from torch_bf.corpus.jobs import FileResult, Job, Outcome, identity, place
from torch_bf.corpus.journal import REPORT, Journal
from torch_bf.corpus.manifests import write_manifests
from torch_bf.corpus.meetings import turn_jobs
from torch_bf.corpus.outputs import MONO_NOTE
from torch_bf.corpus.share import Destination, warn, work
from torch_bf.corpus.worker import WorkSettings
from torch_bf.enhancer import Enhancer
from torch_bf.files import folders, manifest, writing
from torch_bf.files.recording import Recording
from torch_bf.pipeline.noise import NOISE_MODES
from torch_bf.presets import Live, Meeting, Offline

AnyPath = str | os.PathLike[str]


def _paths(paths: AnyPath | Sequence[AnyPath]) -> list[Path]:
    return [Path(paths)] if isinstance(paths, str | os.PathLike) else [Path(p) for p in paths]


def _device(name: str | torch.device | None) -> torch.device:
    try:
        device = torch.device(name or ("cuda" if torch.cuda.is_available() else "cpu"))
        torch.zeros(1, device=device).cpu()
    except (RuntimeError, AssertionError, ImportError) as error:
        raise ValueError(f"cannot use the device {name!r}: {str(error).splitlines()[0]}") from error
    return device


def _is_one_file(target: Path, jobs: list[Job]) -> bool:
    if target.suffix.lower() not in folders.SUFFIXES or target.is_dir():
        if target.exists() and not target.is_dir():
            raise ValueError(f"the output folder {target} is an existing file")
        return False
    if any(job.turn for job in jobs):
        raise ValueError(f"turns are written a file each, so name a folder and not {target}")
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
    if len(others) < len(found.passed_over) and (
        foreign := [path for path in folders.audio_files(folder) if not journal.lists(path)]
    ):
        warn(f"Passed over {len(foreign)} recordings in the output folder, such as {foreign[0]}")


def _with_hints(outcomes: list[Outcome], jobs: list[Job], command: str) -> list[Outcome]:
    """Tell those who gave a file per microphone how to join them."""
    monos = {
        job.inputs[0]: at
        for at, (job, found) in enumerate(zip(jobs, outcomes, strict=True))
        if MONO_NOTE in found.result.cause and not job.turn and not (job.entry and job.entry.span)
    }
    told, lengths = set[str](), [(path, outcomes[at].result.seconds) for path, at in monos.items()]
    for paths, hint in grouping.hints(lengths, command):
        if hint not in told and len(told) < 3:
            warn(f"Note on {paths[0]} and {len(paths) - 1} more like it: {hint}")
            told.add(hint)
        for at in map(monos.__getitem__, paths):
            result = outcomes[at].result
            outcomes[at] = outcomes[at]._replace(
                result=result._replace(cause=f"{result.cause}; {hint}")
            )
    return outcomes


def enhance_files(
    inputs: AnyPath | Sequence[AnyPath],
    output: AnyPath,
    *,
    method: str | None = None,
    preset: AnyPath | Offline | Live | Meeting | None = None,
    model: AnyPath | Enhancer | None = None,
    network: str | Sequence[str] | None = None,
    noise: AnyPath | Sequence[AnyPath] = "auto",
    rttm: AnyPath | None = None,
    reference_channel: int | str | None = None,
    channels: Sequence[int] | None = None,
    join: bool = False,
    group: str | None = None,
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
        noise: ``"auto"``, ``"online"``, or a recording of the noise, perhaps a file per microphone.
        rttm: Who speaks when: RTTM, Lhotse supervisions or Kaldi's ``segments``. Each turn is then
            separated from the other talkers and written to a file of its own.
        reference_channel: An index, ``"auto"`` or ``"all"``.
        channels: Those to use, counted from 0.
        join: The inputs are the microphones of one recording.
        group: A regular expression. Files whose names differ only in it are one recording.
        subtype: ``PCM_16``, ``PCM_24``, ``PCM_32`` or ``FLOAT``; the input's unless set.
        overwrite: Also replace files that this program did not write. Inputs never are.
        device: CUDA if there is one, unless set.
        devices: How many processes to start, one per device.
        batch_seconds: Audio per batch of short files: 60 on the CPU, and what fits on CUDA.
        chunk_seconds: Longer files are read in chunks of this.
        progress: Show a progress bar.
    """
    sources, target = _paths(inputs), Path(output)
    if not (devices > 0 and chunk_seconds > 0 and (batch_seconds is None or batch_seconds > 0)):
        raise ValueError(
            f"devices, batch_seconds and chunk_seconds must be positive, found {devices}, "
            f"{batch_seconds} and {chunk_seconds}"
        )
    if subtype is not None and subtype not in writing.SUBTYPE_BYTES:
        raise ValueError(
            f"subtype must be one of {', '.join(writing.SUBTYPE_BYTES)}, found {subtype!r}"
        )
    mode = noise if isinstance(noise, str) and noise in NOISE_MODES else "recording"
    if isinstance(preset, Meeting) and rttm is None:
        raise ValueError("the preset Meeting needs turns: give rttm, or use separate")
    meeting, preset = (preset, None) if isinstance(preset, Meeting) else (Meeting(), preset)
    unused: dict[str, object] = {
        "method": method,
        "model": model,
        "noise": mode != "auto" and noise,
    }
    unused["preset"] = preset != "offline" and preset
    if rttm is not None and (given := [f"{name} {v}" for name, v in unused.items() if v]):
        raise ValueError(f"turns have a separation of their own, and take no {given[0]}")
    default = "live" if mode == "online" else "offline"
    choice = EnhancerChoice(method, preset, model, reference_channel, network, default)
    chosen_device, noise_files = (
        _device(device),
        tuple(_paths(noise) if mode == "recording" else ()),
    )
    if noise_files:
        Recording(noise_files, channels)  # Fail once, and not for every input.

    positional = channels is not None or choice.reference not in (0, "auto", None)
    found = discover(sources, target, join, group, positional, segments=rttm is None)
    jobs = [replace(job, noise=job.noise or noise_files) for job in found.jobs]
    named = {*sources, *found.named, *choice.files, *(p for j in jobs for p in j.inputs + j.noise)}
    if rttm is not None:
        jobs, named = turn_jobs(jobs, Path(rttm), join, meeting), {*named, Path(rttm)}
    to_file, read = _is_one_file(target, jobs), set(map(identity, named))
    folder = target.parent if to_file else target
    if folder.exists() and not folder.is_dir():
        raise ValueError(f"the output folder {folder} is an existing file")
    if identity(folder / REPORT) in read and not to_file:
        raise ValueError(f"the report {folder / REPORT} would overwrite an input")
    jobs = [replace(jobs[0], output=Path(target.name))] if to_file else jobs
    jobs = place(jobs, folder, read, confine=not to_file)
    corpora = tuple(path.resolve() for path in (*sources, *found.passed_over) if path.is_dir())
    to = Destination(None if to_file else folder, overwrite, corpora)

    selected = None if channels is None else list(channels)
    settings = WorkSettings(choice, mode, selected, subtype, batch_seconds, chunk_seconds, meeting)
    run = functools.partial(work, settings, to, progress)
    if devices > 1 or sharding.launched_processes() > 1:
        outcomes, reports = sharding.run_sharded(run, jobs, chosen_device, devices)
    else:
        outcomes, reports = run(jobs, chosen_device, 0), True
    command = shlex.join(["torch-bf", "enhance", *map(str, sources), "-o", str(target)])
    outcomes = _with_hints(sorted(outcomes, key=lambda one: one.job), jobs, command)
    if reports and not to_file:
        journal = Journal(folder, 0)
        _name_passed_over(found, journal, folder)
        rows = [{**one.result._asdict(), "reference": one.reference} for one in outcomes]
        manifest.write_table(folder / REPORT, rows)
        finished = [jobs[one.job] for one in outcomes if one.result.status != "failed"]
        write_manifests(
            finished,
            folder,
            journal,
            lambda p: identity(p) not in read and not to.refusal(p, journal),
        )
    return [one.result for one in outcomes]
