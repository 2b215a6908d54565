"""Word error, from any Hugging Face recogniser."""

import functools
import re
import unicodedata
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch

from torch_bf.files.arrays import Array
from torch_bf.simulation.speech import resample

# Whisper follows longer audio by its own timestamps. Other models take it in pieces of this.
PIECE_SECONDS = 30
TELLING_CLIPS = 5
PADDING_SECONDS = 0.1  # A recogniser needs some silence around a single word.
TOKENS_PER_SECOND = 8  # Twice what fast English needs. Other scripts need more for each word.
# Scripts that put no space between words, whose characters count as words.
_UNSPACED = r"\p{Han}\p{Hiragana}\p{Katakana}\p{Thai}\p{Lao}\p{Khmer}\p{Myanmar}\p{Tibetan}"
_WORD = rf"(?V1)[{_UNSPACED}]\p{{M}}*|[[\p{{L}}\p{{M}}\p{{N}}']--[{_UNSPACED}]]+"


@functools.cache
def load(name: str) -> Any:
    try:
        import jiwer  # noqa: F401  Fail now, and not after the first scene.
        import transformers
    except ModuleNotFoundError as error:
        raise ValueError(f"a recogniser needs pip install 'torch-bf[asr]': {error}") from error
    transformers.logging.set_verbosity_error()
    transformers.logging.disable_progress_bar()
    try:
        return transformers.pipeline("automatic-speech-recognition", name, device="cpu")
    except (OSError, ValueError, KeyError) as error:
        raise ValueError(f"cannot load the recogniser {name!r}: {error}") from error


def _named(name: str) -> tuple[Any, str]:
    """``openai/whisper-base:en`` fixes a Whisper's language."""
    model, _, language = name.rpartition(":")
    has_language = model and re.fullmatch("[a-z]{2,3}", language)
    return (load(model), language) if has_language else (load(name), "")


def _is_whisper(recogniser: Any) -> bool:
    return bool(recogniser.model.config.model_type == "whisper")


def _languages(recogniser: Any) -> dict[str, int]:
    """Each code's token, for a Whisper of many languages."""
    config = getattr(recogniser.model, "generation_config", None)
    is_multilingual = getattr(config, "is_multilingual", False)
    tokens = getattr(config, "lang_to_id", None) if is_multilingual else {}
    return {token.strip("<|>"): index for token, index in (tokens or {}).items()}


def lacks_language(name: str) -> bool:
    recogniser, language = _named(name)
    return not language and bool(_languages(recogniser))


def in_language(name: str, language: str) -> str:
    """The recogniser's name with a manifest's language: ``de``, ``de-DE`` or ``German``."""
    from transformers.models.whisper.tokenization_whisper import TO_LANGUAGE_CODE

    code = TO_LANGUAGE_CODE.get(language.lower(), re.split("[-_]", language.lower())[0])
    if code not in _languages(_named(name)[0]):
        raise ValueError(f"{name} does not know the language {language!r}")
    return f"{name}:{code}"


@torch.no_grad()
def in_heard_language(name: str, clips: Iterable[tuple[Array, int]]) -> str:
    """With the one language that best fits all these clips. One clip alone is easily misheard."""
    if not lacks_language(name):
        return name
    recogniser, tokens = load(name), _languages(load(name))
    model, extractor = recogniser.model, recogniser.feature_extractor
    scores = torch.zeros(len(tokens))
    start = torch.tensor([[model.generation_config.decoder_start_token_id]])
    for samples, rate in clips:
        audio = resample(samples[: PIECE_SECONDS * rate], rate, extractor.sampling_rate)
        features = extractor(audio, sampling_rate=extractor.sampling_rate, return_tensors="pt")
        logits = model(features.input_features.to(model.dtype), decoder_input_ids=start).logits
        scores += logits[0, 0, [*tokens.values()]].softmax(0)
    return f"{name}:{[*tokens][int(scores.argmax())]}"


def recognise(name: str, samples: Array, rate: int) -> str:
    recogniser, language = _named(name)
    own_rate, seconds = recogniser.feature_extractor.sampling_rate, len(samples) / rate
    options: dict[str, Any] = {"chunk_length_s": PIECE_SECONDS} if seconds > PIECE_SECONDS else {}
    if _is_whisper(recogniser):  # Greedy, and cut off before a loop can run on.
        tokens = TOKENS_PER_SECOND * min(seconds, PIECE_SECONDS) * (1 if language == "en" else 3)
        search: dict[str, Any] = {"num_beams": 1, "max_new_tokens": min(440, 20 + round(tokens))}
        if language and _languages(recogniser):
            search |= {"language": language, "task": "transcribe"}
        options = {"generate_kwargs": search, "return_timestamps": seconds > PIECE_SECONDS}
    return str(recogniser(resample(samples, rate, own_rate), **options)["text"])


@dataclass(frozen=True)
class Transcriber:
    """The words of one recording's clips, in the language that its first few are heard in."""

    name: str

    def __post_init__(self) -> None:
        _named(self.name)

    def __call__(self, clips: Sequence[Callable[[], Array]], rate: int) -> list[str]:
        name = in_heard_language(self.name, ((read(), rate) for read in clips[:TELLING_CLIPS]))
        return [self._words(name, read(), rate) for read in clips]

    @staticmethod
    def _words(name: str, samples: Array, rate: int) -> str:
        if not (peak := np.abs(samples).max(initial=0)):
            return ""
        padded = np.pad(samples / (2 * peak), round(PADDING_SECONDS * rate))
        return " ".join(recognise(name, padded, rate).split())


def normalised(text: str, name: str | None = None, like: str | None = None) -> str:
    """Without case and punctuation. For a Whisper in English, also its spellings and numbers.

    Where the name gives no language, a text is English if the letters of ``like``, or its own, are.
    """
    import regex

    recogniser, language = _named(name) if name else (None, "")
    text = unicodedata.normalize("NFKC", text).replace("’", "'")
    letters = "".join(filter(str.isalpha, text if like is None else like))
    is_english = language == "en" or (not language and letters.isascii())
    if recogniser is not None and _is_whisper(recogniser) and is_english:
        text = recogniser.tokenizer.normalize(text)
    found = (word.strip("'") for word in regex.findall(_WORD, text.casefold()))
    return " ".join(filter(None, found))


def count_errors(said: str, heard: str, name: str | None = None) -> dict[str, int]:
    """Substitutions, deletions and insertions, once both are normalised alike."""
    import jiwer

    said, heard = (normalised(text, name, like=said) for text in (said, heard))
    found = jiwer.process_words(said, heard)
    errors = found.substitutions + found.deletions + found.insertions
    return {"words": len(said.split()), "word_errors": errors}
