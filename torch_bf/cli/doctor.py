"""Show versions, devices, backends and caches, and check each device's results and
speed. The exit status is 1 if a result is wrong.
"""

import argparse


def run(parser: argparse.ArgumentParser, arguments: list[str]) -> int:
    parser.add_argument("-c", "--channels", type=int, default=4, help="microphones; default: 4")
    channels = parser.parse_args(arguments).channels

    from torch_bf.benchmarking.doctor import examine

    return 0 if examine(channels, lambda line: print(line, flush=True)) else 1
