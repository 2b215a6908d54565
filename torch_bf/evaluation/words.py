"""Word error, from any Hugging Face recogniser."""

import functools
import re
from typing import Any

from torch_bf.simulation.acoustics import Array
from torch_bf.simulation.speech import resample

# Longer audio is recognised in pieces, since attention's cost grows with the square of the length.
PIECE_SECONDS = 30


@functools.cache
def load(name: str) -> Any:
    try:
        import jiwer  # noqa: F401  Fail now, and not after the first scene.
        import transformers
    except ModuleNotFoundError as error:
        raise ValueError(f"word error needs pip install 'torch-bf[asr]': {error}") from error
    transformers.logging.set_verbosity_error()
    transformers.logging.disable_progress_bar()
    try:
        return transformers.pipeline("automatic-speech-recognition", name, device="cpu")
    except (OSError, ValueError, KeyError) as error:
        raise ValueError(f"cannot load the recogniser {name!r}: {error}") from error


def recognise(name: str, samples: Array, rate: int) -> str:
    recogniser = load(name)
    own_rate = recogniser.feature_extractor.sampling_rate
    pieces = {"chunk_length_s": PIECE_SECONDS} if len(samples) > PIECE_SECONDS * rate else {}
    return str(recogniser(resample(samples, rate, own_rate), **pieces)["text"])


def _plain(text: str) -> str:
    return " ".join(re.sub(r"[^\w']+", " ", text.casefold().replace("’", "'")).split())


def count_errors(said: str, heard: str) -> dict[str, int]:
    """Substitutions, deletions and insertions, whatever the case and punctuation."""
    import jiwer

    found = jiwer.process_words(_plain(said), _plain(heard))
    errors = found.substitutions + found.deletions + found.insertions
    return {"words": len(_plain(said).split()), "word_errors": errors}
