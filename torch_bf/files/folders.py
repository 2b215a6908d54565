"""Find the audio in a folder."""

import contextlib
import os
from pathlib import Path

_LOSSLESS = "wav wave bwf rf64 w64 flac aif aiff aifc au snd caf sph nist wv ape tta"
_LOSSY = "mp3 mp2 ogg oga opus spx m4a m4b aac ac3 eac3 amr wma mka weba"
_VIDEO = "mp4 m4v mov mkv webm 3gp avi"
SUFFIXES = tuple(f".{name}" for name in f"{_LOSSLESS} {_LOSSY} {_VIDEO}".split())
_MARKS = (b"fLaC", b"OggS", b"NIST_1A", b"ID3", b".snd", b"caff", b"RF64")
_NEVER_AUDIO = (
    *(".txt", ".csv", ".tsv", ".json", ".jsonl", ".gz", ".md", ".scp", ".rttm", ".lab"),
    *(".textgrid", ".yaml", ".xml", ".png", ".jpg", ".pdf", ".py", ".log"),
)


def _is_audio(path: Path) -> bool:
    """By its name, or else by its first bytes."""
    if path.name.lower().endswith(SUFFIXES):
        return True
    with contextlib.suppress(OSError):
        if path.is_file():
            with path.open("rb") as file:
                head = file.read(12)
            return head.startswith(_MARKS) or head[8:] in (b"WAVE", b"AIFF", b"AIFC")
    return False


def audio_files(
    folder: Path, excluding: Path | None = None, passed_over: list[Path] | None = None
) -> list[Path]:
    """The audio files under a folder, sorted, without hidden ones such as ``._a.wav``.

    ``passed_over`` receives the files of unknown kind, and the excluded folder if it was met.
    """

    def refuse(error: OSError) -> None:
        raise error

    found, passed = list[Path](), [] if passed_over is None else passed_over
    visited, excluded = {folder.resolve()}, excluding and excluding.resolve()
    for root, folders, names in os.walk(folder, onerror=refuse, followlinks=True):
        kept = []
        for name in sorted(name for name in folders if not name.startswith(".")):
            real = Path(root, name).resolve()
            if real == excluded:
                passed.append(Path(root, name))
            elif real not in visited:
                kept.append(name)
                visited.add(real)
        folders[:] = kept
        for name in names:
            if name[0] != "." and not name.lower().endswith(_NEVER_AUDIO):
                (found if _is_audio(Path(root, name)) else passed).append(Path(root, name))
    return sorted(found)
