"""Word error, from any Hugging Face recogniser."""

import functools
import re
from typing import Any

from torch_bf.simulation.acoustics import Array
from torch_bf.simulation.speech import resample

# Longer audio is recognised in pieces, since attention's cost grows with the square of the length.
PIECE_SECONDS = 30
TOKENS_PER_SECOND = 8  # Twice what fast speech needs.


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


def _named(name: str) -> tuple[Any, str]:
    """``openai/whisper-base:en`` fixes a Whisper's language, which it otherwise guesses."""
    model, _, language = name.rpartition(":")
    has_language = model and re.fullmatch("[a-z]{2,3}", language)
    return (load(model), language) if has_language else (load(name), "")


def _is_whisper(recogniser: Any) -> bool:
    return bool(recogniser.model.config.model_type == "whisper")


def recognise(name: str, samples: Array, rate: int) -> str:
    recogniser, language = _named(name)
    own_rate, seconds = recogniser.feature_extractor.sampling_rate, len(samples) / rate
    options: dict[str, Any] = {"chunk_length_s": PIECE_SECONDS} if seconds > PIECE_SECONDS else {}
    if _is_whisper(recogniser):  # Greedy, and cut off before a loop can run on.
        tokens = 20 + round(TOKENS_PER_SECOND * min(seconds, PIECE_SECONDS))
        options["generate_kwargs"] = {"num_beams": 1, "max_new_tokens": tokens}
        if language and not recogniser.model.name_or_path.endswith(".en"):
            options["generate_kwargs"] |= {"language": language, "task": "transcribe"}
    return str(recogniser(resample(samples, rate, own_rate), **options)["text"])


def normalised(text: str, name: str | None = None) -> str:
    """Without case and punctuation. For a Whisper in English, also its spellings and numbers."""
    recogniser, language = _named(name) if name else (None, "")
    if (
        recogniser is not None
        and _is_whisper(recogniser)
        and (language == "en" or (not language and text.replace("’", "").isascii()))
    ):
        text = recogniser.tokenizer.normalize(text)
    return " ".join(re.sub(r"[^\w']+", " ", text.casefold().replace("’", "'")).split())


def count_errors(said: str, heard: str, name: str | None = None) -> dict[str, int]:
    """Substitutions, deletions and insertions, once both are normalised for that recogniser."""
    import jiwer

    said, heard = normalised(said, name), normalised(heard, name)
    found = jiwer.process_words(said, heard)
    errors = found.substitutions + found.deletions + found.insertions
    return {"words": len(said.split()), "word_errors": errors}
