"""Who speaks when: from RTTM, Lhotse supervisions, or Kaldi's ``segments`` with ``utt2spk``."""

from collections.abc import Iterator
from pathlib import Path
from typing import Any, NamedTuple

from torch_bf.files import manifest
from torch_bf.files.text import number, numbered_lines, read_text, suffix_of

# Types of line that the format defines, and that are not turns.
OTHER_RTTM_TYPES = {"SEGMENT", "NOSCORE", "NO_RT_METADATA", "LEXEME", "NON-LEX", "NON-SPEECH"}
OTHER_RTTM_TYPES |= {"FILLER", "EDIT", "IP", "SU", "CB", "A/P", "SPKR-INFO"}
LATEST_SECONDS = 1e7


class Turn(NamedTuple):
    """Times are in seconds. ``record`` is a Lhotse supervision as it was written."""

    recording: str
    speaker: str
    start: float
    end: float
    where: str = ""
    id: str = ""
    text: str | None = None
    record: Any = None


def kaldi_table(path: Path) -> dict[str, str]:
    """An id and the rest of each line, or nothing if there is no such file."""
    lines = numbered_lines(read_text(path)) if path.is_file() else []
    return {parts[0]: "".join(parts[1:]) for parts in (text.split(None, 1) for _, text in lines)}


def _rttm_turn(text: str, where: str) -> Turn | None:
    fields = [cell.strip() for cell in text.split("\t") if cell.strip()]
    fields = fields if len(fields) >= 8 else text.split()  # Between tabs, a name may hold spaces.
    if fields[0].upper() in OTHER_RTTM_TYPES:
        return None
    if fields[0].upper() != "SPEAKER" or len(fields) < 8:
        raise ValueError(f"expected SPEAKER and at least 7 more fields, found {text[:80]!r}")
    start, length = number("the start", fields[3]), number("the duration", fields[4])
    spaced = len(fields) > 10 and fields[-2:] == ["<NA>"] * 2
    speaker = " ".join(fields[7:-2]) if spaced else fields[7]
    if speaker == "<NA>":
        raise ValueError("it names no speaker")
    return Turn(fields[1], speaker, start, start + length, where)


def _supervision(record: Any, where: str) -> Turn:
    if missing := [
        key for key in ("recording_id", "speaker", "start", "duration") if record.get(key) is None
    ]:
        raise ValueError(f"a Lhotse supervision needs {' and '.join(missing)}")
    start, length = (number(name, record[name]) for name in ("start", "duration"))
    who = str(record["recording_id"]), str(record["speaker"])
    return Turn(
        *who, start, start + length, where, str(record.get("id", "")), record.get("text"), record
    )


def _segment(text: str, where: str, speakers: dict[str, str], texts: dict[str, str]) -> Turn:
    name, *rest = text.split()
    if len(rest) < 3 or name not in speakers:
        raise ValueError(
            f"expected an id of utt2spk, a recording and two times, found {text[:80]!r}"
        )
    times = number("the start", rest[1]), number("the end", rest[2])
    return Turn(rest[0], speakers[name], *times, where, name, texts.get(name))


def read_turns(path: Path) -> Iterator[Turn | tuple[str, str]]:
    """Each turn or, for a line that cannot be used, where it is and why."""
    path = path / "segments" if path.is_dir() else path
    lines: list[tuple[int, Any]]
    if suffix_of(path) in manifest.JSON_SUFFIXES:
        lines = [(row.line, row.record) for row in manifest.read_table(path, ())]
    else:
        lines = [line for line in numbered_lines(read_text(path)) if line[1][0] not in "#;"]
    kaldi = path.name.startswith("segments") and suffix_of(path) in ("", ".txt")
    speakers, texts = (kaldi_table(path.with_name(n)) if kaldi else {} for n in ("utt2spk", "text"))
    if kaldi and not speakers:
        raise ValueError(f"{path} needs utt2spk beside it, to say who speaks")
    for line, content in lines:
        where = f"{path}, line {line}"
        try:
            if not isinstance(content, str):
                turn: Turn | None = _supervision(content, where)
            else:
                turn = (
                    _segment(content, where, speakers, texts)
                    if kaldi
                    else _rttm_turn(content, where)
                )
            if turn is not None and not 0 <= turn.start <= turn.end < LATEST_SECONDS:
                raise ValueError(
                    f"a turn must have 0 ≤ start ≤ end, found {turn.start:g} and {turn.end:g}"
                )
        except ValueError as error:
            yield where, str(error)
            continue
        if turn is not None:
            yield turn


def rttm_line(turn: Turn) -> str:
    times = f"{turn.start:.3f} {turn.end - turn.start:.3f}"
    return f"SPEAKER {turn.recording} 1 {times} <NA> <NA> {turn.speaker} <NA> <NA>"
