"""Talkers by voice: seats that one voice took are joined, and two voices in one seat are split.

A speaker model's similarities have no common scale, so the recording sets it: neighbouring pieces
of a turn are one voice, and most pieces from different seats are two.
"""

import functools
import itertools
from collections import Counter
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor
from torch.nn.functional import normalize

from torch_bf.diarisation.linking import average_linkage
from torch_bf.diarisation.turns import Spoken, by_first_speech
from torch_bf.own_modules import imported

Embed = Callable[[Tensor, int], Any]
# Turns are embedded in pieces of about the first. A shorter one than the second tells too little
# to find voices, and one shorter than the third is not embedded.
PIECE_SECONDS, TELLING_SECONDS, LEAST_SECONDS = 1.6, 1.2, 0.5
LEAST_SPREAD, SPREADS = 0.02, 1.5
# In units of the margin between one voice and two: what sharing a seat adds to a similarity, and
# what a change of voice in a seat costs, between turns and within one.
SEAT_BONUS, CHANGE_COST, CHANGE_IN_TURN_COST = 0.2, 2.0, 3.0
# Groups in succession may be this much less alike, unless more than this share is heard at once.
MOVE_ALLOWANCE, OVERLAPPED_SHARE = 0.5, 0.2
LEAST_PIECES = 3  # Fewer make a voice only if they are all that a seat has.


@functools.cache
def speaker_model(name: str) -> Embed:
    """A Hugging Face x-vector model, or ``MODULE:FUNCTION``."""
    if ":" in name and name.rpartition(":")[2].isidentifier():
        return imported(name)
    try:
        import transformers
        from torchaudio.functional import resample

        extractor = transformers.AutoFeatureExtractor.from_pretrained(name)
        model, loading = transformers.AutoModelForAudioXVector.from_pretrained(
            name, output_loading_info=True
        )
        if untrained := sorted(key for key in loading["missing_keys"] if "tdnn" in key):
            raise ValueError(f"it is no x-vector model, and has no {untrained[0]}")
    except (ImportError, AttributeError, OSError, ValueError) as error:
        raise ValueError(f"cannot load the speaker model {name!r}: {error}") from error

    def embed(speech: Tensor, rate: int) -> Any:
        samples = resample(speech.cpu(), rate, extractor.sampling_rate).numpy()
        inputs = extractor(samples, sampling_rate=extractor.sampling_rate, return_tensors="pt")
        return model(inputs.input_values).embeddings

    return embed


def _pieces(turn: Spoken) -> list[Spoken]:
    count = max(1, round((turn.end - turn.start) / PIECE_SECONDS))
    edges = [round(turn.start + (turn.end - turn.start) * n / count, 3) for n in range(count)]
    return [turn._replace(start=a, end=b) for a, b in itertools.pairwise([*edges, turn.end])]


def _vector(embed: Embed, speech: Tensor, rate: int) -> Tensor:
    vector = torch.as_tensor(embed(speech, rate)).detach().float().cpu().squeeze()
    if vector.ndim != 1 or not vector.isfinite().all():
        found = "values that are not finite" if vector.ndim == 1 else f"shape {tuple(vector.shape)}"
        raise ValueError(f"the speaker model must return one vector, found {found}")
    return normalize(vector, dim=0)


def _at_once(pieces: list[Spoken]) -> Tensor:
    """Pairs in different seats that overlap, and so are surely two voices."""
    start, end, seats, _ = torch.tensor(pieces).T
    shared = torch.minimum(end[:, None], end) - torch.maximum(start[:, None], start)
    return (shared > LEAST_SECONDS) & (seats[:, None] != seats)


def _scale(alike: Tensor, pieces: list[Spoken]) -> tuple[float, float] | None:
    """The similarity that parts one voice from two, and its margin, if the recording shows it."""
    touch = [a.end == b.start and a.seat == b.seat for a, b in itertools.pairwise(pieces)]
    same = alike.diagonal(1)[torch.tensor(touch, dtype=torch.bool)]
    if not len(same):
        return None
    seats, usual = torch.tensor([piece.seat for piece in pieces]), float(same.median())
    margin = SPREADS * max(LEAST_SPREAD, 1.48 * float((same - usual).abs().median()))
    if len(two := alike[_at_once(pieces)]) and usual - float(two.median()) < margin / 2:
        return None  # The model cannot tell these voices apart.
    if len(across := alike[seats[:, None] != seats]):
        margin = max(margin, (usual - float(across.median())) / 2)
    return usual - margin, margin


def _voices(scores: Tensor, pieces: list[Spoken], speakers: int | None) -> list[list[int]]:
    """Groups of pieces, from scores that are positive for one voice."""
    (start, _, _, talkers), at_once = torch.tensor(pieces).T, _at_once(pieces)
    seated = scores + SEAT_BONUS * torch.where(talkers[:, None] == talkers, 1, -1)
    seated = torch.where(at_once, -3, seated)
    sizes = Counter(piece.seat for piece in pieces)
    groups = average_linkage(seated, torch.ones(len(pieces)), 0)
    least = [min(LEAST_PIECES, sizes[piece.seat]) for piece in pieces]
    groups = [group for group in groups if len(group) >= min(least[n] for n in group)]
    groups = _after_moves(groups, scores, start, at_once) if groups else []
    return sorted(groups, key=len, reverse=True)[:speakers]


def _after_moves(
    groups: list[list[int]], scores: Tensor, times: Tensor, at_once: Tensor
) -> list[list[int]]:
    """Another seat changes a voice a little, so groups in succession need be less alike."""
    means = torch.tensor([[scores[a][:, b].mean() for b in groups] for a in groups])
    first, last = torch.stack([times[g].quantile(torch.tensor([0.15, 0.85])) for g in groups]).T
    take_turns = torch.minimum(last[:, None], last) > torch.maximum(first[:, None], first)
    sizes = torch.tensor([float(len(group)) for group in groups])
    overlaps = torch.tensor([[at_once[a][:, b].sum() for b in groups] for a in groups])
    take_turns |= overlaps > OVERLAPPED_SHARE * torch.minimum(sizes[:, None], sizes)
    joined = average_linkage(means.masked_fill(take_turns, -torch.inf), sizes, -MOVE_ALLOWANCE)
    return [[piece for n in some for piece in groups[n]] for some in joined]


def _likeliest(scores: Tensor, pieces: list[Spoken]) -> list[int]:
    """A voice for each of one seat's pieces, from ``(piece, voice)``, by Viterbi's algorithm."""
    totals, sources = scores[0], []
    for row, (before, piece) in zip(scores[1:], itertools.pairwise(pieces), strict=True):
        cost = CHANGE_IN_TURN_COST if before.end == piece.start else CHANGE_COST
        totals, source = (totals - cost * (1 - torch.eye(len(totals)))).max(1)
        totals = totals + row
        sources.append(source)
    path = [int(totals.argmax())]
    for source in reversed(sources):
        path.append(int(source[path[-1]]))
    return path[::-1]


def by_voice(
    turns: list[Spoken],
    speech_of: Callable[[Spoken], Tensor],
    embed: Embed,
    rate: int,
    speakers: int | None,
) -> list[Spoken]:
    """The turns with a talker for each voice. Where the voice changes within one, it is cut."""
    pieces = [p for turn in sorted(turns, key=lambda t: (t.seat, t.start)) for p in _pieces(turn)]
    long = (piece for piece in pieces if piece.end - piece.start >= LEAST_SECONDS)
    vectors = {p: _vector(embed, speech, rate) for p in long if (speech := speech_of(p)).any()}
    if not (telling := [piece for piece in vectors if piece.end - piece.start >= TELLING_SECONDS]):
        return turns
    known = torch.stack([vectors[piece] for piece in telling])
    if (scale := _scale(known @ known.T, telling)) is None:
        return turns
    border, margin = scale
    if not (groups := _voices((known @ known.T - border) / margin, telling, speakers)):
        return turns
    centres, found = torch.stack([known[group].mean(0) for group in groups]), list[Spoken]()
    for seat, members in itertools.groupby(pieces, lambda piece: piece.seat):
        own = [*members]
        heard = torch.stack([vectors.get(piece, 0 * known[0]) for piece in own])
        lengths = torch.tensor([(piece.end - piece.start) / PIECE_SECONDS for piece in own])
        path = _likeliest(heard @ centres.T / margin * lengths[:, None], own)
        if speakers is None and all(piece.seat != seat for piece in telling):
            path = [len(groups) + piece.talker for piece in own]  # It said too little to tell.
        for piece, voice in zip(own, path, strict=True):
            goes_on = found and found[-1][1:] == (piece.start, seat, voice)
            start = found.pop().start if goes_on else piece.start
            found.append(Spoken(start, piece.end, seat, voice))
    return by_first_speech(found)
