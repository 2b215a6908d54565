"""``torch-bf separate`` on one process: each recording's turns, tracks, words and picture."""

import json
from collections.abc import Callable, Iterator
from dataclasses import replace
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from torch_bf.corpus import meetings, timeline
from torch_bf.corpus.jobs import Job, Outcome, identity
from torch_bf.corpus.journal import Journal
from torch_bf.corpus.outputs import AudioWriter, Observations, Task, attempted
from torch_bf.corpus.settings import Transcriber, WorkSettings
from torch_bf.diarisation.turns import Diarisation, Spoken
from torch_bf.diarisation.voices import by_voice, speaker_model
from torch_bf.diarisation.windows import one_microphone
from torch_bf.files.recording import READ_FRAMES
from torch_bf.files.turns import Turn, one_word, read_turns, rttm_line
from torch_bf.modules.steered import check_array
from torch_bf.pipeline.stft import sanitised
from torch_bf.pipeline.worker import Worker
from torch_bf.presets import Meeting
from torch_bf.separation.guided import GuidedSeparation
from torch_bf.separation.locate import direction_of
from torch_bf.separation.tracks import Tracks, count_notes, seat_turns

VERSION = 3  # In the journal's keys: raise it when the turns that are found change.
# The files beside a recording's picture.
RTTM, DIRECTIONS, SEGLST, TEXT = ".rttm", ".json", ".seglst.json", ".txt"


def turn_jobs_of(job: Job, turns: list[Turn], settings: Meeting) -> list[Job]:
    """A recording's job names its picture, and the audio goes in the folder of that name."""
    jobs = meetings.jobs_of_turns(job, turns, job.output.with_suffix(""), settings)
    return [*{one.output: one for one in jobs}.values()]


def written_turn_jobs(job: Job, settings: Meeting) -> list[Job]:
    found = job.turns or read_turns(job.output.with_suffix(RTTM))
    turns = [turn for turn in found if isinstance(turn, Turn)]
    return [one for one in turn_jobs_of(job, turns, settings) if one.output.is_file()]


def _clock(seconds: float) -> str:
    return f"{seconds // 60:02.0f}:{int(seconds) % 60:02}"


def _transcripts(turns: list[Turn], words: list[str]) -> dict[str, str]:
    """As SegLST, and as a line for each turn."""
    keys = "session_id", "speaker", "start_time", "end_time", "words"
    said = [*zip(turns, words, strict=True)]
    rows = [dict(zip(keys, (*turn[:4], text), strict=True)) for turn, text in said]
    lines = [f"[{_clock(turn.start)}] {turn.speaker}: {text}\n" for turn, text in said if text]
    return {SEGLST: json.dumps(rows, ensure_ascii=False, indent=1), TEXT: "".join(lines)}


class _Filled(NamedTuple):
    """A recording's tracks, with its turns by seat and the same turns by name."""

    tracks: Tracks
    spoken: list[Spoken]
    turns: list[Turn]


class TrackWriter:
    """``check`` raises for a path that may not be written."""

    def __init__(
        self,
        settings: WorkSettings,
        worker: Worker,
        write: AudioWriter,
        journal: Journal,
        check: Callable[[Path], None],
    ) -> None:
        assert settings.separating is not None
        self._job, self._settings = settings.separating, settings.meeting
        self._reference, self._worker = settings.choice.reference, worker
        self._write, self._journal, self._check = write, journal, check

    def run(self, tasks: list[Task]) -> Iterator[Outcome]:
        return (attempted(self._separate, task) for task in tasks)

    def _suffixes(self, job: Job) -> list[str]:
        """Of the text files to write. Given turns stay, if they have our file's name."""
        is_an_input = identity(job.output.with_suffix(RTTM)) in self._job.read
        keeps_rttm = job.turns is not None and is_an_input
        suffixes = [RTTM] * (not keeps_rttm) + [DIRECTIONS] * (self._job.positions is not None)
        return suffixes + [SEGLST, TEXT] * (self._job.transcriber is not None)

    def _separate(self, task: Task) -> Outcome:
        (job, recording, _), seen = task, Observations(task.recording)
        if recording.channels == 1:
            raise ValueError(one_microphone(f"{recording} has 1; --join takes a file for each"))
        if self._job.positions is not None:
            check_array(torch.tensor(self._job.positions), recording.channels)
        for suffix in self._suffixes(job):
            self._check(job.output.with_suffix(suffix))
        job.output.parent.mkdir(parents=True, exist_ok=True)
        shape = recording.channels if self._reference is None else 1, recording.frames
        tracks = Tracks(shape, recording.sample_rate, torch.float32, job.output.parent)
        with tracks.files, torch.no_grad():
            filled = _Filled(tracks, *self._fill(tracks, task, seen))
            results = self._write_audio(task, filled, seen)
            seconds = recording.frames / recording.sample_rate
            turns = [turn._replace(end=min(turn.end, seconds)) for turn in filled.turns]
            texts = {RTTM: "".join(f"{rttm_line(turn)}\n" for turn in turns)}
            if self._job.positions is not None:
                texts[DIRECTIONS] = self._directions(filled._replace(turns=turns), seen)
            if self._job.transcriber is not None:
                texts |= _transcripts(turns, _words(self._job.transcriber, tracks, filled.spoken))
        return self._conclude(task, turns, results, texts, seen)

    def _fill(
        self, tracks: Tracks, task: Task, seen: Observations
    ) -> tuple[list[Spoken], list[Turn]]:
        """Separates the given or found turns, and returns them by seat and by name."""
        (job, recording, _), rate, speakers = task, tracks.rate, self._job.speakers
        channels = recording.channels
        separation = GuidedSeparation(channels, rate, self._reference, self._settings, self._worker)

        def fill(turns: list[Turn], seat_of: Callable[[str], int]) -> None:
            for turn, piece in separation.pieces(seen.read, recording.frames, turns):
                tracks.add(seat_of(turn.speaker), piece)
                seen.add(piece.findings)
                seen.remarks += piece.remarks if job.turns is not None else ()

        if job.turns is not None:
            late = [turn for turn in job.turns if tracks.span(turn)[0] >= recording.frames]
            seen.remarks += [f"{turn.where}: the turn starts after the end" for turn in late]
            turns = [turn for turn in job.turns if turn not in late]
            seat = [*dict.fromkeys(turn.speaker for turn in turns)].index
            fill(turns, seat)
            return [Spoken(t.start, t.end, seat(t.speaker), seat(t.speaker)) for t in turns], turns
        diarisation = Diarisation(rate, self._settings, self._worker)
        spoken = diarisation.turns(seen.read, (channels, recording.frames), speakers)
        fill(seat_turns(spoken), int)
        if self._job.voices is not None:
            embed = speaker_model(self._job.voices)
            spoken = by_voice(spoken, tracks.speech, embed, rate, speakers)
        seen.remarks += count_notes(len({turn.talker for turn in spoken}), speakers)
        return spoken, [Turn(one_word(job.name), f"spk{t.talker}", *t[:2]) for t in spoken]

    def _write_audio(self, task: Task, filled: _Filled, seen: Observations) -> list[Outcome]:
        """A file for each talker, or for each turn."""
        (job, recording, _), (tracks, spoken, turns) = task, filled
        files: list[tuple[Task, Iterator[Tensor]]] = []
        if self._job.per_turn:
            named = {id(turn): one for turn, one in zip(turns, spoken, strict=True)}
            for own in turn_jobs_of(job, turns, self._settings):
                assert own.turn is not None
                part, turn = meetings.turn_of(recording, own.turn), named[id(own.turn)]
                files.append((Task(own, part), tracks.of_turn(spoken, turn, READ_FRAMES)))
        else:
            names = {one.talker: turn.speaker for one, turn in zip(spoken, turns, strict=True)}
            for talker, who in names.items():
                path = job.output.with_suffix("") / f"{meetings.file_name(who)}.wav"
                own_task = Task(replace(job, output=path), recording)
                files.append((own_task, tracks.of_talker(spoken, talker, READ_FRAMES)))
        for own_task, _ in files:
            self._check(own_task.job.output)
        return [
            self._write.part(own_task, map(Tensor.numpy, chunks), tracks.channels, seen)
            for own_task, chunks in files
        ]

    def _directions(self, filled: _Filled, seen: Observations) -> str:
        """Each from the start of the talker's longest turn."""
        tracks, spoken, turns = filled
        by_length = sorted(zip(turns, spoken, strict=True), key=lambda p: p[0].end - p[0].start)
        positions, rows = np.array(self._job.positions), list[dict[str, Any]]()
        for who, turn in sorted({turn.speaker: one for turn, one in by_length}.items()):
            turn = turn._replace(end=min(turn.end, turn.start + self._settings.stretch_seconds))
            mixture = sanitised(seen.read(*tracks.span(turn)))
            voice = tracks.speech(turn).to(mixture)
            if source := direction_of(voice, mixture, positions, tracks.rate):
                rows.append({"speaker": who, "azimuth": source.azimuth})
                seen.remarks.append(f"{who} is at {source.azimuth:.0f}°")
        return json.dumps({"sources": rows})

    def _conclude(
        self,
        task: Task,
        turns: list[Turn],
        results: list[Outcome],
        texts: dict[str, str],
        seen: Observations,
    ) -> Outcome:
        """The picture comes last, and the journal's line for it marks the recording as finished."""
        (job, recording, key), journal = task, self._journal
        files = [one.job.output for one in results]
        for suffix in self._suffixes(job):
            files.append(job.output.with_suffix(suffix))
            data = texts[suffix].encode(errors="backslashreplace")
            journal.write(files[-1], data)
        earlier = [job.output.with_suffix(suffix) for suffix in (DIRECTIONS, SEGLST, TEXT)]
        earlier += job.output.with_suffix("").glob("*.wav")
        stale = (path for path in earlier if path not in files)
        journal.remove_own(path for path in stale if identity(path) not in self._job.read)
        seconds = recording.frames / recording.sample_rate
        notes = "; ".join([*job.notes, *recording.notes, *seen.notes(seconds)])
        reference = results[0].reference if results else ""
        done = Outcome(job, "done", notes, seconds, reference=reference)
        picture = timeline.picture(job.name, turns, seconds)
        journal.write(job.output, picture, (key, done), files)
        self._write.progress(seconds)
        return done


def _words(transcriber: Transcriber, tracks: Tracks, spoken: list[Spoken]) -> list[str]:
    longest_first = sorted(spoken, key=lambda turn: turn.start - turn.end)
    clips = [lambda turn=turn: tracks.speech(turn).numpy() for turn in longest_first]
    heard = dict(zip(longest_first, transcriber(clips, tracks.rate), strict=True))
    return [heard[turn] for turn in spoken]
