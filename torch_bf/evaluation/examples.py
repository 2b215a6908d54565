"""The audio that an evaluation keeps, for the report's players and for a listening test."""

import base64
import io
import json
from pathlib import Path
from typing import NamedTuple

import numpy as np
import soundfile

from torch_bf.files.arrays import Array
from torch_bf.files.limits import check_version
from torch_bf.files.recording import Recording
from torch_bf.files.writing import write_audio

FORMAT_VERSION = 1
REFERENCE = "reference"


class Example(NamedTuple):
    name: str
    rmnr: float
    sample_rate: int
    desired: Array
    outputs: dict[str, Array]

    def encoded(self) -> dict[str, str]:
        return as_base64({REFERENCE: self.desired, **self.outputs}, self.sample_rate)


def as_base64(signals: dict[str, Array], sample_rate: int) -> dict[str, str]:
    """WAV files, under one gain that avoids clipping."""
    gain, encoded = 0.9 / (max(np.abs(signal).max() for signal in signals.values()) or 1), {}
    for name, signal in signals.items():
        soundfile.write(buffer := io.BytesIO(), gain * signal, sample_rate, "PCM_16", format="WAV")
        encoded[name] = base64.b64encode(buffer.getvalue()).decode()
    return encoded


def write_examples(folder: Path, examples: list[Example]) -> None:
    """A file per example, with the desired signal and then each method as its channels."""
    entries, home = [], folder / "examples"
    home.mkdir(exist_ok=True)
    for number, example in enumerate(examples):
        audio = np.stack([example.desired, *example.outputs.values()])
        write_audio(home / f"{number}.wav", [audio], example.sample_rate, audio.shape)
        entries.append({"name": example.name, "rmnr": example.rmnr, "methods": [*example.outputs]})
    index = {"format_version": FORMAT_VERSION, "examples": entries}
    (home / "index.json").write_text(json.dumps(index, indent=1))


def read_examples(folder: Path) -> list[Example]:
    path = folder / "examples" / "index.json"
    index, examples = json.loads(path.read_text()), []
    check_version(path, index.get("format_version"), FORMAT_VERSION)
    for number, entry in enumerate(index["examples"]):
        recording = Recording(path.with_name(f"{number}.wav"))
        desired, *outputs = recording.read()
        by_method = dict(zip(entry["methods"], outputs, strict=True))
        known = entry["name"], entry["rmnr"], recording.sample_rate
        examples.append(Example(*known, desired, by_method))
    return examples
