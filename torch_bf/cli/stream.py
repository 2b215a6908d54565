"""``torch-bf stream``."""

import argparse
import os
import sys
from pathlib import Path

from torch_bf.cli.options import add_enhancer_options

READ_BYTES = 2**16


def _write_all(data: bytes) -> None:
    """Unbuffered, so that nothing is held back and nothing is left to flush into a closed pipe."""
    while data:
        data = data[os.write(sys.stdout.fileno(), data) :]


def run(arguments: list[str]) -> None:
    parser = argparse.ArgumentParser(
        prog="torch-bf stream",
        description="Enhance interleaved little-endian PCM from standard input to standard output.",
    )
    parser.add_argument("-c", "--channels", type=int, required=True, help="channels in the input")
    parser.add_argument(
        "-r", "--rate", "--sample-rate", type=int, default=16000, help="default: 16000"
    )
    parser.add_argument(
        "-f", "--format", choices=("s16", "s24", "s32", "f32"), default="s16", help="default: s16"
    )
    parser.add_argument("--noise", default="online", metavar="online|FILE", help="default: online")
    add_enhancer_options(parser, "live", "0")
    options = parser.parse_args(arguments)

    import torch

    from torch_bf.audio.choice import EnhancerChoice, read_noise
    from torch_bf.audio.noise import NOISE_MODES
    from torch_bf.files import pcm
    from torch_bf.files.limits import check_limits
    from torch_bf.files.recording import Recording

    check_limits(options.channels, options.rate)
    torch.set_num_threads(1)  # A hop is too short to share.
    choice = EnhancerChoice(
        options.method,
        options.preset,
        options.model,
        options.reference_channel,
        options.network,
        "live",
    )
    enhancer, noise = choice.at(options.rate), options.noise
    if noise not in NOISE_MODES:
        noise = read_noise(Recording(Path(noise)), options.channels, options.rate)
    enhancer.stream(noise).push(torch.zeros(options.channels, enhancer.stft.hop))  # Compile first.
    live, codec = enhancer.stream(noise), pcm.Codec(options.format, options.channels)
    try:
        while data := os.read(sys.stdin.fileno(), READ_BYTES):
            _write_all(codec.encode(live.push(torch.from_numpy(codec.decode(data))).numpy()))
        _write_all(codec.encode(live.flush().numpy()))
    except BrokenPipeError:  # The listener has left, which is how a live pipe ends.
        return
    if codec.leftover:
        print(f"Dropped a partial last sample of {len(codec.leftover)} bytes.", file=sys.stderr)
    if codec.clipped:
        print(f"{codec.clipped} samples were clipped.", file=sys.stderr)
