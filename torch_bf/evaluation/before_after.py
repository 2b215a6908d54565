"""Two sets of recordings, file by file: the job behind ``torch-bf score``."""

import functools
import logging
import math
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import torch
from tqdm import tqdm

from torch_bf.corpus.discovery import discover
from torch_bf.corpus.jobs import Job, recording_of
from torch_bf.evaluation import blind_scores, figures, report, scores, tables, words
from torch_bf.evaluation.examples import as_base64
from torch_bf.files import folders, manifest
from torch_bf.files.turns import Turn, kaldi_table, read_turns
from torch_bf.files.writing import write_bytes
from torch_bf.simulation import speech
from torch_bf.simulation.acoustics import Array
from torch_bf.simulation.scene_sets import SUPERVISIONS

logger = logging.getLogger("torch_bf")
TITLES = {
    "dnsmos": "DNSMOS",
    "dnsmos_speech": "DNSMOS speech",
    "dnsmos_background": "DNSMOS background",
}
TITLES |= {"speech_level": "Speech level (dB)", "noise_floor": "Noise floor (dB)"}
TITLES |= {"si_sdr": "SI-SDR (dB)", "stoi": "STOI", "pesq": "PESQ", "word_error": "Word error (%)"}
SIDES, WORST_FILES, PLAYED_SECONDS = ("before", "after"), 10, 15
# Tools pad or trim a little. A greater difference in length is another recording.
LENGTH_SLACK_SECONDS = 0.5


def _key(path: Path) -> str:
    """Whatever format a tool wrote it in."""
    while path.suffix.lower() in folders.SUFFIXES:
        path = path.with_suffix("")
    return path.as_posix()


class _Set:
    """Files answer to their path within the set or, where that is unique, to their name."""

    def __init__(self, source: Path, excluded: Path) -> None:
        if not source.exists():
            raise FileNotFoundError(f"{source}: no such file or folder")
        self.source, self.jobs = source, discover([source], excluded, False, None).jobs
        self._by_key: dict[str, list[Job]] = {}
        for job in self.jobs:
            for key in {
                f"/{_key(job.output)}",
                _key(Path(job.output.name)),
                _key(Path(job.inputs[0].name)),
            }:
                self._by_key.setdefault(key, []).append(job)

    def like(self, job: Job, is_only_one: bool) -> Job:
        if is_only_one and len(self.jobs) == 1:
            return self.jobs[0]
        keys = f"/{_key(job.output)}", _key(Path(job.output.name)), _key(Path(job.inputs[0].name))
        found = next((self._by_key[key] for key in keys if key in self._by_key), [])
        if len(found) != 1:
            raise ValueError(f"{self.source} has {len(found) or 'no'} files named {keys[1]}")
        return found[0]


@functools.cache
def _listed_texts(home: Path) -> dict[str, str]:
    """By id, from whichever list lies there: Kaldi's, the simulator's or LibriSpeech's."""
    texts = {**speech.transcripts(home), **kaldi_table(home / "text")}
    for turn in read_turns(home / SUPERVISIONS) if (home / SUPERVISIONS).is_file() else ():
        if isinstance(turn, Turn) and turn.text:
            texts[turn.recording] = f"{texts.get(turn.recording, '')} {turn.text}".strip()
    return texts


def _text(job: Job, source: Path) -> str:
    record = (job.entry and job.entry.record) or {}
    said = sorted(record.get("supervisions", ()), key=lambda one: one.get("start", 0))
    own = next((record[k] for k in ("text", "transcript", "wrd", "sentence") if record.get(k)), "")
    listed = _listed_texts(source if source.is_dir() else source.parent)
    return str(
        own or " ".join(one.get("text") or "" for one in said) or listed.get(job.name, "")
    ).strip()


@dataclass
class Comparison:
    before: _Set
    after: _Set
    targets: _Set | None
    recogniser: str | None
    channel: int

    def _read(self, job: Job, rate: int | None = None) -> tuple[Array, int]:
        recording = recording_of(job)
        recording.select([self.channel if recording.channels > 1 else 0])
        samples = np.nan_to_num(recording.read()[0], posinf=0, neginf=0)
        return speech.resample(
            samples, recording.sample_rate, rate or recording.sample_rate
        ), rate or recording.sample_rate

    def signals(self, job: Job) -> tuple[list[Array], int]:
        """Before, after and perhaps the target, at the first one's rate and of one length."""
        (first, rate), alone = self._read(job), len(self.before.jobs) == 1
        others = [one.like(job, alone) for one in (self.after, self.targets) if one is not None]
        found = [first, *(self._read(other, rate)[0] for other in others)]
        if max(lengths := [*map(len, found)]) - min(lengths) > LENGTH_SLACK_SECONDS * rate:
            raise ValueError(f"the files last {' and '.join(f'{n / rate:.2f}' for n in lengths)} s")
        return [one[: min(lengths)] for one in found], rate

    def row(self, job: Job) -> tables.Row:
        signals, rate = self.signals(job)
        pair, target = signals[:2], signals[2] if self.targets else None
        row: tables.Row = {"file": job.output.as_posix(), "status": "done", "cause": ""}
        found = [
            blind_scores.dnsmos(x, rate) | own
            for x, own in zip(pair, blind_scores.levels(pair[0], pair[1], rate), strict=True)
        ]
        text = self.recogniser and (
            _text(job, self.before.source) or _text(self.after.like(job, True), self.after.source)
        )
        for x, own, side in zip(pair, found, SIDES, strict=True):
            if target is not None:
                own |= scores.of_one_channel(
                    torch.from_numpy(x), torch.from_numpy(target), rate, "", None
                )
            if self.recogniser and text:
                row[f"heard_{side}"] = words.recognise(self.recogniser, x, rate)
                counts = words.count_errors(text, row[f"heard_{side}"], self.recogniser)
                own["word_error"], row["words"] = (
                    100 * counts["word_errors"] / max(1, counts["words"]),
                    counts["words"],
                )
        row |= (
            {"text": text} if text else {"cause": "it has no transcript"} if self.recogniser else {}
        )
        names = [name for name in TITLES if name in found[0]]
        paired = {
            f"{n}_{side}": round(own[n], 4)
            for n in names
            for side, own in zip(SIDES, found, strict=True)
        }
        return {**dict(list(row.items())[:3]), **paired, **row}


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
            deviations = (
                (found[:, 1] - found[:, 0] - (after - before)) * found[:, 2] / found[:, 2].mean()
            )
            half, digits = tables.interval(deviations)[1], 3 if measure == "stoi" else 2
            cells = f"{before:.{digits}f}", f"{after:.{digits}f}", f"{after - before:+.{digits}f}"
            yield [
                title,
                str(len(found)),
                *cells,
                "–" if math.isnan(half) else f"{half:.{digits}f}",
            ]


def _page(comparison: Comparison, rows: list[tables.Row], table: tables.Table) -> str:
    gains = {
        TITLES[m]: np.diff(found[:, :2])[:, 0] for m in TITLES if len(found := _pairs(rows, m))
    }
    measure, worst = "si_sdr" if comparison.targets else "dnsmos", []
    done = [
        (row, job)
        for row, job in zip(rows, comparison.before.jobs, strict=True)
        if row["status"] == "done"
    ]
    done.sort(key=lambda one: one[0][f"{measure}_after"] - one[0][f"{measure}_before"])
    for row, job in done[:WORST_FILES]:
        signals, rate = comparison.signals(job)
        shown = {side: x[: PLAYED_SECONDS * rate] for side, x in zip(SIDES, signals, strict=False)}
        worst.append(
            (
                row,
                report.image(figures.spectrograms(shown, rate, 2), "jpeg"),
                as_base64(shown, rate),
            )
        )
    return report.fill(
        "scores.html",
        table=table,
        chart=report.image(figures.histograms(gains)) if gains else None,
        measure=measure,
        title=TITLES[measure],
        worst=worst,
        failed=[row for row in rows if row["status"] == "failed"],
    )


def score(
    before: Path,
    after: Path,
    folder: Path,
    targets: Path | None,
    recogniser: str | None,
    channel: int,
    progress: bool,
) -> tuple[str, int]:
    """Write ``scores.csv`` and ``report.html``. Returns the summary, and how many files failed."""
    sets = (
        _Set(before, after),
        _Set(after, folder),
        None if targets is None else _Set(targets, folder),
    )
    comparison, rows = Comparison(*sets, recogniser, channel), []
    blind_scores.dnsmos_model()  # What is missing fails once, and not for every file.
    if recogniser:
        words.normalised("", recogniser)
    for job in tqdm(comparison.before.jobs, unit="file", disable=not progress, mininterval=1):
        try:
            rows.append(comparison.row(job))
        except Exception as error:  # No one file may stop the rest.
            logger.warning("Failed %s: %s", job.output, error)
            rows.append({"file": job.output.as_posix(), "status": "failed", "cause": str(error)})
    if recogniser and (
        lacking := sum(row["status"] == "done" and "text" not in row for row in rows)
    ):
        logger.warning("%d files have no transcript, and so no word error.", lacking)
    header = ["Measure", "Files", "Before", "After", "Change", "± (95%)"]
    table = tables.Table("Means", header, [*_summary(rows)])
    manifest.write_table(folder / "scores.csv", rows)
    write_bytes(
        folder / "report.html", _page(comparison, rows, table).encode(errors="backslashreplace")
    )
    return table.markdown(), sum(row["status"] == "failed" for row in rows)
