"""Which outputs are finished: a file of JSON lines per process, in the output folder."""

import contextlib
import hashlib
import json
from pathlib import Path

from torch_bf.corpus.jobs import FileResult, Job, outcome

FORMAT_VERSION = 1


class Journal:
    """An entry holds while the settings, the inputs and the output itself stay as they were."""

    def __init__(self, folder: Path, rank: int) -> None:
        self._path = folder / ".torch-bf" / f"finished-{rank}.jsonl"
        self._entries = {}
        for path in self._path.parent.glob("finished-*.jsonl"):
            for line in path.read_bytes().splitlines():
                with contextlib.suppress(
                    ValueError, KeyError, TypeError
                ):  # A kill can tear a line.
                    entry = json.loads(line)
                    if entry["format_version"] == FORMAT_VERSION:
                        self._entries[entry["key"]] = (
                            entry["cause"],
                            entry["seconds"],
                            entry["clipped"],
                        )

    @staticmethod
    def _key(job: Job, settings: str) -> str:
        stats = [(path.name, path.stat()) for path in (*job.inputs, *job.noise, job.output)]
        facts = [(name, status.st_size, status.st_mtime_ns) for name, status in stats]
        return hashlib.sha256(json.dumps([settings, facts]).encode()).hexdigest()

    def finished(self, job: Job, settings: str) -> FileResult | None:
        try:
            return outcome(job, "skipped", *self._entries[self._key(job, settings)])
        except (OSError, KeyError):
            return None

    def record(self, job: Job, settings: str, result: FileResult) -> FileResult:
        try:
            entry = {"format_version": FORMAT_VERSION, "key": self._key(job, settings)}
            entry.update(cause=result.cause, seconds=result.seconds, clipped=result.clipped)
            self._path.parent.mkdir(exist_ok=True)
            with self._path.open("a") as file:
                file.write("\n" + json.dumps(entry))
        except OSError as error:
            return result._replace(status="failed", cause=f"written, but not recorded: {error}")
        return result
