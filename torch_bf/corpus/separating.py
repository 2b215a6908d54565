"""``torch-bf separate`` on one process: each recording's turns, tracks and picture."""

import contextlib
import json
import tempfile
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from pathlib import Path
from typing import BinaryIO

import numpy as np
import torch
from torch import Tensor

from torch_bf.corpus import meetings, timeline
from torch_bf.corpus.jobs import Job, Outcome, failure, identity, outcome
from torch_bf.corpus.journal import Journal
from torch_bf.corpus.outputs import Observations, Task, Writer
from torch_bf.files.limits import Samples
from torch_bf.files.recording import READ_FRAMES
from torch_bf.files.turns import Turn, one_word, read_turns, rttm_line
from torch_bf.files.writing import write_bytes
from torch_bf.modules.steered import check_array
from torch_bf.pipeline.stft import sanitised
from torch_bf.presets import Meeting
from torch_bf.separation.blind import Diarisation, one_microphone
from torch_bf.separation.excerpts import Reader, Separator
from torch_bf.separation.guided import GuidedSeparation, stretches
from torch_bf.separation.locate import direction_of
from torch_bf.separation.tracks import count_notes, track_pieces

VERSION = 2  # In the journal's keys: raise it when the turns that are found change.


@dataclass(frozen=True)
class Separating:
    speakers: int | None
    per_turn: bool
    read: frozenset[object]  # The identities of the files that may never be replaced.
    positions: list[list[float]] | None = None


def turn_jobs_of(job: Job, turns: list[Turn], settings: Meeting) -> list[Job]:
    """A recording's job names its picture, and the audio goes in the folder of that name."""
    return meetings.jobs_of_turns(job, turns, job.output.with_suffix(""), settings)


def written_turn_jobs(job: Job, settings: Meeting) -> list[Job]:
    found = job.turns or [
        t for t in read_turns(job.output.with_suffix(".rttm")) if isinstance(t, Turn)
    ]
    return [one for one in turn_jobs_of(job, list(found), settings) if one.output.is_file()]


def _spooled(spool: BinaryIO, channels: int, frames: int) -> Iterator[Samples]:
    spool.truncate(4 * channels * frames)
    spool.seek(0)
    while data := spool.read(4 * channels * READ_FRAMES):
        yield np.frombuffer(data, np.float32).reshape(-1, channels).T


class SeparationWorker:
    """``check`` raises for a path that may not be written."""

    def __init__(
        self,
        job: Separating,
        worker: meetings.MeetingWorker,
        write: Writer,
        journal: Journal,
        check: Callable[[Path], None],
    ) -> None:
        self._job, self._worker, self._settings = job, worker, worker.settings
        self._device, self._write, self._journal, self._check = worker.device, write, journal, check

    def run(self, tasks: list[Task]) -> Iterator[Outcome]:
        for task in tasks:
            try:
                yield self._separate(task)
            except Exception as error:  # No one file may stop the rest.
                yield failure(task.job, error)

    def _separate(self, task: Task) -> Outcome:
        (job, recording, key), seen = task, Observations()
        rate, samples, rttm = (
            recording.sample_rate,
            recording.frames,
            job.output.with_suffix(".rttm"),
        )
        if recording.channels == 1:
            raise ValueError(one_microphone(f"{recording} has 1; --join takes a file for each"))

        if self._job.positions is not None:
            check_array(torch.tensor(self._job.positions), recording.channels)

        def read(start: int, stop: int) -> Tensor:
            return torch.from_numpy(seen.see(recording.part(start, stop).read())).to(self._device)

        turns, is_given = list(job.turns or ()), job.turns is not None
        if not is_given:
            finder = Diarisation(rate, self._settings, self._device)
            turns = finder.turns(
                read, (recording.channels, samples), one_word(job.name), self._job.speakers
            )
            seen.remarks += count_notes(len({turn.speaker for turn in turns}), self._job.speakers)
        late = [turn for turn in turns if round(turn.start * rate) >= samples]
        seen.remarks += [f"{turn.where}: the turn starts after the end" for turn in late]
        turns = [turn for turn in turns if turn not in late]
        shown = [turn._replace(end=min(turn.end, samples / rate)) for turn in turns]
        keeps_rttm = is_given and identity(rttm) in self._job.read
        if not keeps_rttm:
            self._check(rttm)
        if self._job.per_turn:
            results = self._turn_files(task, turns, seen)
        else:
            separator = self._worker.separator(recording.channels, rate)
            results = self._tracks(task, turns, GuidedSeparation(read, separator), seen)
        files = [Path(one.result.output) for one in results]
        azimuths = self._azimuths(read, shown, rate)
        if self._job.positions is not None:
            self._check(table := job.output.with_suffix(".json"))
            rows = [{"speaker": who, "azimuth": azimuth} for who, azimuth in azimuths.items()]
            write_bytes(
                table,
                json.dumps({"sources": rows}).encode(),
                lambda partial: self._journal.record(partial, table),
            )
            files.append(table)
            seen.remarks += [f"{who} is at {azimuth:.0f}°" for who, azimuth in azimuths.items()]
        if not keeps_rttm:
            text = "".join(f"{rttm_line(turn)}\n" for turn in shown).encode(
                errors="backslashreplace"
            )
            write_bytes(rttm, text, lambda partial: self._journal.record(partial, rttm))
            files.append(rttm)
        earlier = [job.output.with_suffix(".json"), *job.output.with_suffix("").glob("*.wav")]
        self._journal.remove_own(
            path for path in earlier if path not in files and identity(path) not in self._job.read
        )
        seconds = samples / rate
        notes = "; ".join([*job.notes, *recording.notes, *seen.notes(seconds)])
        done = outcome(
            job, "done", notes, seconds, reference=results[0].reference if results else ""
        )
        picture = timeline.picture(job.name, shown, seconds)
        write_bytes(
            job.output,
            picture,
            lambda partial: self._journal.record(partial, job.output, (job, key, done), files),
        )
        self._write.progress(seconds)
        return done

    def _azimuths(self, read: Reader, turns: list[Turn], rate: int) -> dict[str, float]:
        """Each from the start of the talker's longest turn."""
        if self._job.positions is None:
            return {}
        separation, found = GuidedSeparation(read, Separator(rate, "auto", self._settings)), {}
        longest = {t.speaker: t for t in sorted(turns, key=lambda turn: turn.end - turn.start)}
        for run, stretch in stretches(turns, self._settings):
            for turn in (turn for turn in run if longest[turn.speaker] is turn):
                start, stop = round(turn.start * rate), round(turn.end * rate)
                voice = next(separation.pieces(turn, stretch, stop - start)).audio[0]
                mixture = sanitised(read(start, start + len(voice)))
                found[turn.speaker] = direction_of(
                    voice, mixture, np.array(self._job.positions), rate
                )
        return {who: source.azimuth for who, source in sorted(found.items()) if source is not None}

    def _turn_files(self, task: Task, turns: list[Turn], seen: Observations) -> list[Outcome]:
        jobs = turn_jobs_of(task.job, turns, self._settings)
        for job in jobs:
            self._check(job.output)
        results = [*self._worker.run([Task(job, task.recording) for job in jobs], self._write.part)]
        if failed := [one.result.cause for one in results if one.result.status == "failed"]:
            raise ValueError(failed[0])
        seen.remarks += [note for one in results for note in one.result.cause.split("; ") if note]
        return results

    def _tracks(
        self, task: Task, turns: list[Turn], separation: GuidedSeparation, seen: Observations
    ) -> list[Outcome]:
        """The tracks grow in temporary files, so that memory does not."""
        recording, folder = task.recording, task.job.output.with_suffix("")
        paths = {t.speaker: folder / f"{meetings.file_name(t.speaker)}.wav" for t in turns}
        for path in paths.values():
            self._check(path)
        channels = recording.channels if self._worker.reference is None else 1
        folder.parent.mkdir(parents=True, exist_ok=True)
        with contextlib.ExitStack() as stack:
            spools = {
                who: stack.enter_context(tempfile.TemporaryFile(dir=folder.parent)) for who in paths
            }
            for turn, at, piece in track_pieces(separation, turns, recording.frames):
                spools[turn.speaker].seek(4 * channels * at)
                spools[turn.speaker].write(piece.audio.T.cpu().numpy().tobytes())
                seen.add(piece.findings, 0, recording.sample_rate)
                seen.remarks += piece.remarks if task.job.turns is not None else ()
            return [
                self._write.part(
                    Task(replace(task.job, output=path), recording),
                    _spooled(spools[who], channels, recording.frames),
                    channels,
                    seen,
                )
                for who, path in paths.items()
            ]
