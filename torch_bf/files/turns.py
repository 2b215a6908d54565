"""Who speaks when: from RTTM, Lhotse supervisions, or Kaldi's ``segments`` with ``utt2spk``."""

from collections.abc import Iterator
from pathlib import Path
from typing import Any, NamedTuple

from torch_bf.files import manifest
from torch_bf.files.text import NUMBER, number, numbered_lines, read_text, suffix_of

# Types of line that the format defines, and that are not turns.
OTHER_RTTM_TYPES = {"SEGMENT", "NOSCORE", "NO_RT_METADATA", "LEXEME", "NON-LEX", "NON-SPEECH"}
OTHER_RTTM_TYPES |= {"FILLER", "EDIT", "IP", "SU", "CB", "A/P", "SPKR-INFO"}
TO_THE_END = 1e7  # The latest time, which stands for Kaldi's end of −1.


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


def _is_number(text: str) -> bool:
    return bool(NUMBER.fullmatch(text))


def _is_confidence(word: str) -> bool:
    return word == "<NA>" or (_is_number(word) and not word.isdecimal())


def _rttm_fields(text: str) -> tuple[list[str], list[str]]:
    """The fields up to the speaker, and the words from there on, less a tail that is surely one.

    An id may hold spaces, so the times are found by the two fields of text after them.
    """
    fields = [cell.strip() for cell in text.split("\t") if cell.strip()]
    if len(fields) >= 8:  # Between tabs, nothing is in doubt.
        return fields[:7], fields[7:8]
    fields = text.split()
    pattern, times = [True, True, False, False], range(3, len(fields) - 4)
    at = next((n for n in times if [*map(_is_number, fields[n : n + 4])] == pattern), 3)
    words, tail = fields[at + 4 :], 0
    while "<NA>" in words[1:-1] and words[-1] != "<NA>" and not _is_number(words[-1]):
        words.pop()  # Fields of a tool's own, after the standard ones.
    while words[1:] and tail < 2 and _is_confidence(words[-1]):
        words, tail = words[:-1], tail + 1
    words = [" ".join(words)] if tail == 2 else words
    return [*fields[:1], " ".join(fields[1 : at - 1]), *fields[at - 1 : at + 4]], words


def _confidences(lines: list[str]) -> set[str]:
    """A whole number after a name ends that name, unless it is all lines' confidence of 0 or 1."""
    lasts = {words[-1] for _, words in map(_rttm_fields, lines) if words[1:]}
    return lasts if lasts in ({"0"}, {"1"}) else set()


def _rttm_turn(text: str, where: str, confidences: set[str]) -> Turn | None:
    fields, words = _rttm_fields(text)
    if fields[0].upper() in OTHER_RTTM_TYPES:
        return None
    if fields[0].upper() != "SPEAKER" or not words:
        raise ValueError(f"expected SPEAKER and at least 7 more fields, found {text[:80]!r}")
    start, length = number("the start", fields[3]), number("the duration", fields[4])
    speaker = " ".join(words[:-1] if words[1:] and words[-1] in confidences else words)
    if speaker == "<NA>":
        raise ValueError("it names no speaker")
    return Turn(fields[1], speaker, start, start + length, where)


def _supervision(record: Any, where: str) -> Turn:
    needed = "recording_id", "speaker", "start", "duration"
    if missing := [key for key in needed if record.get(key) is None]:
        raise ValueError(f"a Lhotse supervision needs {' and '.join(missing)}")
    start, length = (number(name, record[name]) for name in ("start", "duration"))
    who = str(record["recording_id"]), str(record["speaker"])
    name = str(record.get("id", ""))
    return Turn(*who, start, start + length, where, name, record.get("text"), record)


def _segment(text: str, where: str, speakers: dict[str, str], texts: dict[str, str]) -> Turn:
    name, *rest = text.split()
    if len(rest) < 3 or name not in speakers:
        raise ValueError(
            f"expected an id of utt2spk, a recording and two times, found {text[:80]!r}"
        )
    start, end = number("the start", rest[1]), number("the end", rest[2])
    end = TO_THE_END if end == -1 else end
    return Turn(rest[0], speakers[name], start, end, where, name, texts.get(name))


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
    confidences = _confidences([text for _, text in lines if isinstance(text, str) and not kaldi])
    for line, content in lines:
        where = f"{path}, line {line}"
        try:
            if not isinstance(content, str):
                turn: Turn | None = _supervision(content, where)
            elif kaldi:
                turn = _segment(content, where, speakers, texts)
            else:
                turn = _rttm_turn(content, where, confidences)
            if turn is not None and not 0 <= turn.start <= turn.end <= TO_THE_END:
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
    recording, speaker = map(one_word, (turn.recording, turn.speaker))
    return f"SPEAKER {recording} 1 {times} <NA> <NA> {speaker} <NA> <NA>"


def one_word(name: str) -> str:
    """As other readers of RTTM need it."""
    return "_".join(name.split())
