"""A one-layer LSTM, called within cuDNN's limits."""

from typing import Any

import torch
from torch import Tensor, nn

from torch_bf.ops.transforms import recomputed

MOST_STEPS = 65535  # cuDNN refuses a longer sequence.


def recur(lstm: nn.LSTM, x: Tensor, state: Any = None) -> tuple[Tensor, Any]:
    """As ``lstm(x, state)``. Gradients flow in eval mode too, which cuDNN would refuse."""
    if torch.compiler.is_compiling():
        return lstm(x, state)
    time, weights = int(lstm.batch_first), [getattr(lstm, n) for n in lstm._flat_weights_names]
    if x.is_cpu and torch.is_autocast_enabled("cpu"):  # Most CPUs have no LSTM in half precision.
        with torch.autocast("cpu", enabled=False):
            return recur(lstm, x.to(weights[0].dtype), state)
    if state is None:
        state = (x.new_zeros(1, x.shape[1 - time], lstm.hidden_size),) * 2
    elif x.shape[time] == 1:  # For a live hop, the cell alone starts several times faster.
        hidden, cell = torch.lstm_cell(x.select(time, 0), (state[0][0], state[1][0]), *weights)
        return hidden.unsqueeze(time), (hidden[None], cell[None])
    outputs, options = [], (lstm.bias, 1, 0.0, torch.is_grad_enabled(), False, lstm.batch_first)
    for piece in x.split(MOST_STEPS, time):
        # Its workspace for the backward pass is many times its output.
        output, *state = recomputed(torch.lstm, piece, state, weights, *options)
        outputs.append(output)
    return torch.cat(outputs, time) if outputs[1:] else outputs[0], tuple(state)
