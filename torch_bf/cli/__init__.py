"""The ``torch-bf`` command. Nothing heavy is imported until a command needs it."""

import argparse
import atexit
import gc
import importlib
import logging
import os
import sys
from collections.abc import Sequence

from torch_bf import __version__

# Each command is the module of its name, whose docstring starts its --help. The second entry is
# the extra that it needs.
COMMANDS = {
    "demo": ("make a noisy scene, enhance it and show the result", None),
    "enhance": ("enhance files, folders or manifests", None),
    "separate": ("write a track for each talker, with nothing told", None),
    "locate": ("find the directions of the talkers, for a known array", None),
    "stream": ("enhance raw PCM from standard input to standard output", None),
    "export": ("write one hop of a causal enhancer as an ONNX graph", "export"),
    "doctor": ("check this installation on each device, for a bug report", None),
    "score": ("compare recordings before and after enhancement", "evaluate"),
    "simulate": ("write a seeded set of scenes", "evaluate"),
    "evaluate": ("compare methods on a set of scenes, in a CSV file and a report", "evaluate"),
    "mushra": ("build a listening test from an evaluation, or analyse its ratings", "evaluate"),
    "fit": ("train an enhancer with Lightning", "lightning"),
    "benchmark": ("measure speed and memory against baselines", "lightning"),
}
# At Python's own threshold, importing torch and Numba sets off hundreds of collections.
COLLECTION_THRESHOLD = 50_000
INTERRUPTED = 130


def _command_parser(name: str, description: str | None) -> argparse.ArgumentParser:
    as_written = argparse.RawDescriptionHelpFormatter
    return argparse.ArgumentParser(name, description=description, formatter_class=as_written)


def _parser() -> argparse.ArgumentParser:
    listing = "\n".join(f"  {name:<10} {text}" for name, (text, _) in COMMANDS.items())
    description = f"Online beamforming for microphone arrays.\n\ncommands:\n{listing}"
    parser = _command_parser("torch-bf", description)
    parser.epilog = "torch-bf COMMAND --help describes a command."
    parser.add_argument("--version", action="version", version=__version__)
    parser.add_argument("command", choices=COMMANDS, metavar="COMMAND")
    return parser


def main(arguments: Sequence[str] | None = None) -> int:
    arguments = list(sys.argv[1:] if arguments is None else arguments)
    command = _parser().parse_args(arguments[:1] or ["--help"]).command
    from tqdm.contrib.logging import logging_redirect_tqdm

    atexit.register(gc.freeze)  # Collecting torch's modules on the way out takes a second.
    logger, handler = logging.getLogger("torch_bf"), logging.StreamHandler()
    logger.addHandler(handler)
    logger.setLevel(logging.INFO)
    thresholds = gc.get_threshold()
    gc.set_threshold(COLLECTION_THRESHOLD)
    try:
        module = importlib.import_module(f"torch_bf.cli.{command}")
        parser = _command_parser(f"torch-bf {command}", module.__doc__)
        with logging_redirect_tqdm([logger]):  # Messages keep off a progress bar's line.
            return module.run(parser, arguments[1:]) or 0
    except KeyboardInterrupt:
        print("torch-bf: interrupted", file=sys.stderr)
        return INTERRUPTED
    except (OSError, ValueError, ModuleNotFoundError) as error:
        if os.environ.get("TORCH_BF_TRACEBACK"):
            raise
        message = str(error)
        if isinstance(error, ModuleNotFoundError):
            extra = COMMANDS[command][1] or "lightning"
            commands = f"pip install 'torch-bf[{extra}]', or '.[{extra}]' in a clone"
            message += f". Install the extra: {commands}."
        print(f"torch-bf {command}: error: {message}", file=sys.stderr)
        return 1
    finally:
        logger.removeHandler(handler)
        gc.set_threshold(*thresholds)
