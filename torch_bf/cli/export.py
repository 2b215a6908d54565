"""Write one hop of a causal enhancer as an ONNX graph. Its inputs are samples,
(channel, hop), and state, which starts as zeros. It returns enhanced and
next_state.
"""

import argparse
from pathlib import Path

from torch_bf.cli.options import add_enhancer_options, add_stream_options, chosen_for_stream


def run(parser: argparse.ArgumentParser, arguments: list[str]) -> None:
    parser.add_argument("-o", "--output", type=Path, required=True, help="the .onnx file to write")
    add_stream_options(parser)
    add_enhancer_options(parser, "live", "0")
    options = parser.parse_args(arguments)
    if options.output.suffix.lower() != ".onnx":
        raise ValueError(f"the output must be an .onnx file, found {options.output}")

    from torch_bf.export.hop import export

    enhancer, noise = chosen_for_stream(options)
    if enhancer.reference_channel == "auto" and options.reference_channel is None:
        enhancer.reference_channel = 0  # A graph keeps the stand-ins for dead microphones alone.
    recorded = None if isinstance(noise, str) else noise
    sizes = export(enhancer.float(), options.channels, options.output, recorded)
    print(
        f"Wrote {options.output}: hops of {sizes['hop']} samples at {sizes['sample_rate']} Hz, a "
        f"state of {sizes['state_size']} numbers, and a delay of {sizes['delay']} samples."
    )
