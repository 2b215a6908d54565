"""Two sets of recordings, file by file: the job behind ``torch-bf score``."""

import contextlib
import functools
import hashlib
import itertools
import json
import logging
import math
from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path
from typing import NamedTuple

import numpy as np
import torch
from tqdm import tqdm

from torch_bf.corpus.discovery import Reading
from torch_bf.corpus.jobs import Job, identity
from torch_bf.evaluation import blind_scores, figures, pairing, report, scores, tables, words
from torch_bf.evaluation.examples import as_base64
from torch_bf.evaluation.pairing import Recordings
from torch_bf.files import manifest
from torch_bf.files.arrays import Array
from torch_bf.files.compressed import version_of
from torch_bf.files.ownership import HOME, claimed
from torch_bf.files.writing import write_bytes

logger = logging.getLogger("torch_bf")
TITLES = {"dnsmos": "DNSMOS", "dnsmos_speech": "DNSMOS speech"}
TITLES |= {"dnsmos_background": "DNSMOS background"}
TITLES |= {"speech_level": "Speech level (dB)", "noise_floor": "Noise floor (dB)"}
TITLES |= {"si_sdr": "SI-SDR (dB)", "stoi": "STOI", "pesq": "PESQ", "word_error": "Word error (%)"}
SIDES, WORST_FILES, PLAYED_SECONDS = ("before", "after"), 10, 15
OUTPUTS = ("scores.csv", "report.html")
VERSION = 1  # Of the rows that are kept for a rerun: raise it when a measure changes.
LANGUAGE_CLIPS = 8


class Files(NamedTuple):
    """Before, after and perhaps the target, and the channel to take of those that have several."""

    jobs: list[Job]
    channel: int


class Sources(NamedTuple):
    """Each a folder, a manifest or a file."""

    before: Path
    after: Path
    targets: Path | None


class Comparison:
    """``folder`` takes the results."""

    def __init__(self, given: Sources, folder: Path, channel: int | None, reading: Reading) -> None:
        (before, after, targets), self.folder = given, folder
        self.before = pairing.recordings_before(before, after, reading)
        self.after = Recordings.of(after, folder)
        self._channel, self._kept = channel, reading.channels
        self._listed = pairing.listed_targets(targets or before)
        self._targets = None if targets is None else Recordings.of(targets, folder)
        self.has_targets = bool(targets or self._listed)
        for path in (folder / name for name in OUTPUTS):
            if identity(path) in [identity(source) for source in given if source]:
                raise ValueError(f"the output {path} would overwrite an input")

    def _target(self, job: Job) -> Job:
        whole = replace(job, turn=None, output=Path(job.turn.recording)) if job.turn else job
        row = job
        if self._targets is not None:
            try:
                row = self._targets.like(job, self.before)
            except ValueError:
                if job.turn is None:
                    raise
                found = self._targets.like(whole, Recordings(self.before.source, [whole]))
                return replace(found, turn=job.turn)
        if not self._listed:
            return row
        if row.entry is None or row.entry.line not in self._listed:
            raise ValueError(f"its row in {row.manifest} names no target")
        return replace(self._listed[row.entry.line], turn=job.turn)

    def files(self, job: Job) -> Files:
        if job.problem:
            raise ValueError(job.problem)
        output, channel = self.after.like(job, self.before), self._channel
        if channel is None:
            channel = pairing.chosen_reference(output.inputs[0], self.after.source) or 0
        return Files([job, output, *([self._target(job)] if self.has_targets else [])], channel)

    def signals(self, files: Files) -> tuple[list[Array], int]:
        """At the first one's rate, in step and of one length."""
        (before, after, *target), channel = files
        first, rate = pairing.read_channel(before, channel, None, self._kept)
        found = [first, pairing.read_channel(after, channel, rate)[0]]
        found += [pairing.read_channel(job, channel, rate, self._kept)[0] for job in target]
        for name, x in zip(("input", "output", "target"), found, strict=False):
            if not np.ptp(x):
                raise ValueError(f"the {name} is silent, so there is nothing to score")
        order = 1 if target else -1  # All are moved to the target, or else to the input.
        return pairing.in_step(found[::order], rate)[::order], rate

    def text(self, files: Files) -> str:
        sources = zip(files.jobs, (self.before.source, self.after.source), strict=False)
        return next(filter(None, itertools.starmap(pairing.transcript, sources)), "")

    def clips(self) -> Iterator[tuple[Array, int]]:
        """Some of the inputs, from all over the set."""
        for job in self.before.jobs[:: -(-len(self.before.jobs) // LANGUAGE_CLIPS)]:
            with contextlib.suppress(OSError, ValueError):
                yield pairing.read_channel(job, self._channel or 0, None, self._kept)

    def row(self, files: Files, recogniser: str | None) -> tables.Row:
        (before, after, *target), rate = self.signals(files)
        row: tables.Row = {"file": files.jobs[0].output.as_posix(), "status": "done", "cause": ""}
        text, found = recogniser and self.text(files), blind_scores.levels(before, after, rate)
        heard: tables.Row = {}
        for x, own, side in zip((before, after), found, SIDES, strict=True):
            own |= blind_scores.dnsmos(x, rate)
            for clean in target:
                own |= scores.of_one_channel(torch.from_numpy(x), torch.from_numpy(clean), rate)
            if recogniser and text:
                levelled = blind_scores.levelled(x, rate)
                heard[f"heard_{side}"] = words.recognise(recogniser, levelled, rate)
                counts = words.count_errors(text, heard[f"heard_{side}"], recogniser)
                own["word_error"] = 100 * counts["word_errors"] / max(1, counts["words"])
                heard["words"] = counts["words"]
        unscored = [name for name, value in found[1].items() if math.isnan(value)]
        causes = [f"too little speech for {TITLES[name]}" for name in unscored]
        row["cause"] = "; ".join(causes + ["it has no transcript"] * bool(recogniser and not text))
        for name in filter(found[0].__contains__, TITLES):
            for side, own in zip(SIDES, found, strict=True):
                row[f"{name}_{side}"] = round(own[name], 4)
        return row | heard | ({"text": text} if text else {})

    def key(self, files: Files, recogniser: str | None) -> str:
        """Equal while a row would be."""
        facts = [*map(_facts, files.jobs)]
        settings = VERSION, files.channel, self._kept, recogniser, recogniser and self.text(files)
        return hashlib.sha256(ascii((facts, settings)).encode()).hexdigest()


def _facts(job: Job) -> tuple[object, ...]:
    part = job.entry and job.entry[5:7], job.turn and job.turn[2:4]
    return job.output, *part, *map(version_of, job.inputs)


def _rows(comparison: Comparison, recogniser: str | None, kept: Path) -> Iterator[tables.Row]:
    """Each is also added to ``kept``, from which a rerun takes it."""
    earlier = {}
    for line in kept.read_bytes().splitlines() if kept.is_file() else ():
        with contextlib.suppress(ValueError, TypeError):  # A kill can tear a line.
            earlier.update(json.loads(line))
    heard = functools.cache(lambda: words.in_heard_language(recogniser or "", comparison.clips()))
    for job in comparison.before.jobs:
        try:
            files, name = comparison.files(job), recogniser
            if name and words.lacks_language(name):
                language = pairing.language_of(job, comparison.before.source)
                name = words.in_language(name, language) if language else heard()
            if (row := earlier.get(key := comparison.key(files, name))) is None:
                row = comparison.row(files, name)
                with kept.open("a") as file:
                    file.write("\n" + json.dumps({key: row}))
        except Exception as error:  # No one file may stop the rest.
            logger.warning("Failed %s: %s", job.output, error)
            row = {"file": job.output.as_posix(), "status": "failed", "cause": str(error)}
        yield row


def _pairs(rows: list[tables.Row], measure: str) -> Array:
    """``(file, 3)``: before, after and the file's weight, for those that have both."""
    weights = tables.values(rows, "words") if measure == "word_error" else np.ones(len(rows))
    found = np.stack([*(tables.values(rows, f"{measure}_{side}") for side in SIDES), weights], 1)
    return found[np.isfinite(found).all(1)]


def _summary(rows: list[tables.Row]) -> Iterator[list[str]]:
    for measure, title in TITLES.items():
        if len(found := _pairs(rows, measure)):
            before, after = np.average(found[:, :2], 0, found[:, 2] + 1e-9)
            # Word error pools all words, so each file's deviation counts by its share of them.
            changes, weights = found[:, 1] - found[:, 0], found[:, 2]
            deviations = (changes - (after - before)) * weights / weights.mean()
            half, digits = tables.interval(deviations)[1], 3 if measure == "stoi" else 2
            cells = f"{before:.{digits}f}", f"{after:.{digits}f}", f"{after - before:+.{digits}f}"
            spread = "–" if math.isnan(half) else f"{half:.{digits}f}"
            yield [title, str(len(found)), *cells, spread]


def _page(comparison: Comparison, rows: list[tables.Row], table: tables.Table) -> str:
    pairs = {title: _pairs(rows, name) for name, title in TITLES.items()}
    gains = {title: found[:, 1] - found[:, 0] for title, found in pairs.items() if len(found)}
    measure, worst = "si_sdr" if comparison.has_targets else "dnsmos", []
    with_jobs = zip(rows, comparison.before.jobs, strict=True)
    done = [(row, job) for row, job in with_jobs if row["status"] == "done"]
    done.sort(key=lambda one: one[0][f"{measure}_after"] - one[0][f"{measure}_before"])
    for row, job in done[:WORST_FILES]:
        signals, rate = comparison.signals(comparison.files(job))
        shown = {side: x[: PLAYED_SECONDS * rate] for side, x in zip(SIDES, signals, strict=False)}
        picture = report.image(figures.spectrograms(shown, rate, 2), "jpeg")
        worst.append((row, picture, as_base64(shown, rate)))
    return report.fill(
        "scores.html",
        table=table,
        chart=report.image(figures.histograms(gains)) if gains else None,
        measure=measure,
        title=TITLES[measure],
        worst=worst,
        failed=[row for row in rows if row["status"] == "failed"],
    )


def score(comparison: Comparison, recogniser: str | None, progress: bool) -> tuple[str, int]:
    """Write ``scores.csv`` and ``report.html``. Returns the summary, and how many files failed."""
    folder = comparison.folder
    blind_scores.dnsmos_model()  # What is missing fails once, and not for every file.
    if recogniser:
        words.normalised("", recogniser)
    with claimed(folder, "score", OUTPUTS):
        scored = _rows(comparison, recogniser, folder / HOME / "scores.jsonl")
        total = len(comparison.before.jobs)
        rows = [*tqdm(scored, total=total, unit="file", disable=not progress, mininterval=1)]
        if recogniser and (lacking := sum(r["status"] == "done" and "text" not in r for r in rows)):
            logger.warning("%d files have no transcript, and so no word error.", lacking)
        header = ["Measure", "Files", "Before", "After", "Change", "± (95%)"]
        table = tables.Table("Means", header, [*_summary(rows)])
        manifest.write_table(folder / "scores.csv", rows)
        page = _page(comparison, rows, table)
        write_bytes(folder / "report.html", page.encode(errors="backslashreplace"))
    return table.markdown(), sum(row["status"] == "failed" for row in rows)
