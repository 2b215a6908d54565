"""Enhance interleaved little-endian PCM, raw or as WAV, from standard input to raw
PCM on standard output.
"""

import argparse
import os
import sys

from torch_bf.cli.options import add_enhancer_options, add_stream_options, chosen_for_stream


def _write_all(data: bytes) -> None:
    """Unbuffered, so that nothing is held back and nothing is left to flush into a closed pipe."""
    while data:
        data = data[os.write(sys.stdout.fileno(), data) :]


def run(parser: argparse.ArgumentParser, arguments: list[str]) -> None:
    add_stream_options(parser)
    parser.add_argument(
        "-f", "--format", choices=("s16", "s24", "s32", "f32"), default="s16", help="default: s16"
    )
    add_enhancer_options(parser, "live", "auto for live, else 0")
    options = parser.parse_args(arguments)

    import torch

    from torch_bf.files import pcm

    torch.set_num_threads(1)  # A hop is too short to share.
    enhancer, noise = chosen_for_stream(options)
    enhancer.stream(noise).push(torch.zeros(options.channels, enhancer.stft.hop))  # Compile first.
    live = enhancer.stream(noise)
    codec = pcm.Codec(options.format, options.channels, enhancer.sample_rate)
    try:
        for samples in codec.blocks(lambda count: os.read(sys.stdin.fileno(), count)):
            _write_all(codec.encode(live.push(torch.from_numpy(samples)).numpy()))
        _write_all(codec.encode(live.flush().numpy()))
    except BrokenPipeError:  # The listener has left, which is how a live pipe ends.
        return
    if codec.leftover:
        print(f"Dropped a partial last sample of {len(codec.leftover)} bytes.", file=sys.stderr)
