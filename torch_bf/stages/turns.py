"""A filter for each turn, in a batch of stretches of meetings."""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import pad

from torch_bf.modules import CACGMM, sums
from torch_bf.ops import whole
from torch_bf.pipeline.deciding import may_be_any
from torch_bf.pipeline.signal import Call, Signal
from torch_bf.pipeline.stage import Filter, FilterStage
from torch_bf.pipeline.stft import STFT
from torch_bf.pipeline.transfers import moved
from torch_bf.pipeline.windows import Block, Stack, in_groups
from torch_bf.spatial.levels import mean_where, ratio_db, silent_frames
from torch_bf.spatial.mixture import searched_bins
from torch_bf.spatial.noise_floor import loud_points
from torch_bf.stages.guidance import Guidance, Presence, activity_of, own_microphones

# With few microphones the noise's class takes up speech, which the filter then cancels. So it
# gives up the points that are this far over the floor.
OVER_THE_NOISE_DB = (8.0, 18.0)
MOST_GAP_SHARE = 0.03  # A microphone that misses more of a turn is left out of its filter.


class Span(NamedTuple):
    """A turn in an item of the batch, in samples. Talkers are numbered within their item."""

    item: int
    talker: int
    heard: range
    wanted: range  # The part to filter, which may be empty.


class TurnBeamforming(FilterStage):
    """Returns a channel for each talker, or all microphones for each, talker by talker.

    The call's ``turns`` guide the masks, and each gets a filter. That is
    :mod:`torch_bf.ops.recursions.guided`'s: MVDR for a talker with one direction, which keeps more
    of a real one's early reflections. The tap ``turns`` has a row for each: who was heard in it,
    and the dB that it lost where it was alone.
    """

    causal, separates = False, True

    def __init__(
        self,
        stft: STFT,
        masks: CACGMM,
        margin_seconds: float,
        least_fitted_seconds: float,
        mu: float,
        same_place: float,
    ) -> None:
        super().__init__(stft)
        self.masks, self.margin_seconds, self.same_place = masks, margin_seconds, same_place
        self.least_fitted_seconds, self.mu = least_fitted_seconds, mu

    def _frames(self, span: range, reach: int = 0) -> slice:
        """Those that cover any of these samples, or any within reach of them."""
        assert self.stft is not None
        first = max(0, span.start - reach) // self.stft.hop
        return slice(first, self.stft.frame_count(span.stop + reach))

    def _within(self, spans: list[range], x: Tensor, reach: int = 0) -> Tensor:
        """Those frames as ``(span, time)``."""
        frames = [self._frames(span, reach) for span in spans]
        edges = moved([(own.start, own.stop) for own in frames], x.device)
        time = torch.arange(x.shape[-1], device=x.device)
        return (edges[:, :1] <= time) & (time < edges[:, 1:])

    def _masks(self, x: Tensor, activity: Tensor) -> Tensor:
        """The last class is the noise."""
        masks = self.masks(x, activity)
        masks[:, -1] *= 1 - loud_points(whole.power(x).sum(1), OVER_THE_NOISE_DB)
        masks += 1e-9 * (activity > 0)[:, :, None]
        return masks.div_(masks.sum(1, keepdim=True))

    def _guidance(self, x: Tensor, turns: Sequence[Span], rate: int) -> tuple[Guidance, Tensor]:
        """With who is heard in each turn. That is settled first, on a few of the bins."""
        bins, count = searched_bins(x.shape[2], rate, math.inf), 1 + max(t.talker for t in turns)
        few, hertz = x[:, :, bins], torch.linspace(0, rate / 2, x.shape[2], device=x.device)[bins]
        items, talkers = moved([turn[:2] for turn in turns], x.device).T
        spans = [turn.heard for turn in turns]
        near = self._within(spans, x, round(self.margin_seconds * rate)).int()

        def labels(talkers: Tensor) -> tuple[Tensor, Tensor]:
            counts = near.new_zeros(len(x) * count, x.shape[-1])
            counts = counts.index_add(0, items * count + talkers, near).unflatten(0, (-1, count))
            labelled = pad(counts, (0, 0, 0, 1), value=1) > 0
            return labelled, activity_of(few, labelled, hertz.to(x.real.dtype))

        labelled, activity = labels(talkers)
        presence = Presence(few, self._masks(few, activity))
        heard = presence.speakers(items, talkers, self._within(spans, x), labelled)
        if may_be_any(heard != talkers):
            labelled, activity = labels(heard)  # A wrong label has also bent its talker's class.
            presence = Presence(few, self._masks(few, activity))
        parts = self._masks(x, activity)[:, :-1], labelled[:, :-1], presence.is_clear
        return Guidance(*parts, presence.alike(self.same_place)), heard

    def _fitted(self, span: Span, frames: int, rate: int) -> Block:
        reach = max(0, round(self.least_fitted_seconds * rate) - len(span.wanted)) // 2
        fitted = self._frames(span.wanted, reach)
        return Block(span.item, fitted.start, min(frames, fitted.stop), 0, 0)

    def _used(self, x: Tensor, spans: list[Span], items: Tensor, columns: Tensor) -> Tensor:
        """``(turn, channel)``. A device that starts late must not take part of a filter with it."""
        silent = silent_frames(whole.power(x[:, :, ::16]))
        wanted = self._within([span.wanted for span in spans], x)
        gaps = mean_where(silent[items], wanted[:, None])[..., 0]
        return (gaps <= gaps.amin(1, keepdim=True) + MOST_GAP_SHARE).scatter(1, columns, 1)

    def _owners(self, spans: list[Span], tracks: list[int], y: Tensor) -> Tensor:
        """``(track, 1, time)``: the number of the turn that each frame of y is taken from."""
        owners = np.full((len(y), 1, y.shape[-1]), -1)
        for number, (span, track) in enumerate(zip(spans, tracks, strict=True)):
            owners[track, :, self._frames(span.wanted)] = number
        return moved(owners, y.device)

    def _separated(self, x: Tensor, columns: Tensor, call: Call) -> tuple[Tensor, Tensor]:
        """``(batch · talker, column, freq, time)``, and the tap's rows."""
        # Where one talker's turns overlap, the longer has the better filter, so it comes last.
        order = sorted(enumerate(call.turns), key=lambda one: len(one[1].wanted))
        spans = [span for _, span in order if span.wanted]
        indices = moved([index for index, span in order if span.wanted], x.device)
        guidance, speakers = self._guidance(x, call.turns, call.sample_rate)
        (batch, talkers, bins, frames), heard = guidance.masks.shape, speakers[indices]
        y = x.new_zeros(batch * talkers, columns.shape[1], frames, bins).mT
        tracks = [span.item * talkers + span.talker for span in spans]
        items = moved([span.item for span in spans], x.device)
        if call.is_automatic:
            columns = own_microphones(x, guidance.masks, columns)[items, heard]
        else:
            columns = columns[items]
        used, owners = self._used(x, spans, items, columns), self._owners(spans, tracks, y)
        has_gaps = may_be_any(~used)
        is_alone, losses, first = guidance.labelled.sum(1, keepdim=True) == 1, [], 0
        fitted = [self._fitted(span, frames, call.sample_rate) for span in spans]
        # On the CPU one turn fills the cores, and needs no copy.
        for group in in_groups(fitted, 0 if x.is_cpu and batch == 1 else 2 * batch * frames):
            own, first = slice(first, first + len(group)), first + len(group)
            placed = [b._replace(item=track) for b, track in zip(group, tracks[own], strict=True)]
            source, target = Stack(group, x.device), Stack(placed, x.device)
            part, chosen = source.cut(x.movedim(2, 0)).movedim(0, 2), columns[own]
            mask = guidance.mask(source, heard[own])
            whole_channels = part * used[own, :, None, None] if has_gaps else part
            found = sums.guided_filter(whole_channels, mask, chosen, self.mu)(whole_channels)
            numbers = torch.arange(own.start, own.stop, device=x.device)[:, None, None]
            is_owned = (target.cut(owners) == numbers)[:, :, None]
            target.add_faded(y.movedim(2, 0), (found * is_owned).movedim(2, 0))
            counted = is_owned * source.cut(is_alone)[:, :, None]
            given = part.take_along_dim(chosen[..., None, None], 1)
            energies = ((whole.power(s) * counted).sum((1, 2, 3)) for s in (given, found))
            losses.append(ratio_db(*energies))
        lost = x.real.new_zeros(len(speakers)).index_copy(0, indices, torch.cat(losses))
        return y, torch.stack([speakers, lost], 1)

    def fit(self, signal: Signal, state: Any, call: Call) -> tuple[Filter, Any]:
        x = signal.audio
        if x.shape[1] == 1:
            talkers = 1 + max(turn.talker for turn in call.turns)
            return lambda other: other.with_audio(x.expand(-1, talkers, -1, -1)), None
        y, rows = self._separated(x, call.output_channels(x), call)
        y, taps = y.unflatten(0, (len(x), -1)).flatten(1, 2), signal.taps._replace(turns=rows)
        return lambda other: other._replace(audio=y, taps=taps), None
