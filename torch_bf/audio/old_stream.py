"""Streams that 7caa35d pickled, brought to today's form as they are loaded."""

from typing import Any, NamedTuple

import torch
from torch.nn.functional import pad

from torch_bf.pipeline import runner
from torch_bf.pipeline.framing import Analyser, Synthesiser
from torch_bf.pipeline.signal import Call


class RunningPass:
    """It only receives the pickled attributes."""


def _framing(running: Any, following: Any, one_channel: bool) -> Any:
    if running._framers is None:
        return None
    stft, (analyser, of_mixture, synthesiser) = running._stft, running._framers
    if one_channel and synthesiser._tail is not None:  # It had dropped the channel axis.
        synthesiser._tail = synthesiser._tail.unsqueeze(-2)
    framing = object.__new__(runner.Framing)
    framing.analysers, framing.received = (analyser, of_mixture), running._received
    framing.synthesisers = synthesiser, Synthesiser(stft, analyser.nothing())
    framing.returned, lead_in = running.returned, synthesiser._lead_in
    if following is not None and synthesiser._tail is not None:
        # The mixture waited in a queue. Now it is synthesised, so it needs an overlap's worth.
        held = pad(following.mixture, (lead_in, 0))[..., : stft.overlap]
        if of_mixture.nothing().shape[-2] == 1 and not running._first:
            held = running._context.at_reference(held)
        ones = Analyser(stft, held)(
            held.new_ones(*held.shape[:-1], stft.window * 2 // stft.hop * stft.hop)
        )
        share = stft.synthesise(ones, stft.windows(held)[1])[..., -stft.overlap :]
        vars(framing.synthesisers[1]).update(_tail=held * share, _lead_in=lead_in)
    return framing


class Pass(NamedTuple):
    stft: Any
    stages: list[Any]

    @torch.no_grad()
    def upgrade(self, stream: Any) -> None:
        old = vars(stream)
        stages, context = (
            tuple(s for one in old["_passes"] for s in one.stages),
            old.pop("_context"),
        )
        running, empty = old.pop("_running"), old.pop("_empty", [None])
        shared = context.sample_rate, context.reference, context.noise, None, context.arguments
        context.noise.is_whole = False
        states = [
            (_framing(one, after, old["_one_channel"] and after is None), one._states)
            for one, after in zip(running, [*running[1:], None], strict=False)
        ]
        old.update(_passes=runner.passes_of(stages), _states=states or None, _empty=empty[0])
        old.update(_call=Call(*shared, stages, streaming=True, final=False), _no_output=None)
