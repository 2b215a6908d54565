"""Train an enhancer with Lightning.

For example: torch-bf fit --init live --pairs DIR -o runs/mine
  --init NAME|FILE     tune offline, live, tuned or a saved enhancer from where it stands
  --network MOD:CLASS  with --init, the class of your own network in that file
  --latency-ms MS      for causal, or with --init of a causal preset
  --speech DIR         clean speech, to simulate scenes from
  --noise-folder DIR   recorded noise for those scenes
  --pairs DIR|FILE     your own mixtures and targets, or what simulate wrote
  -o, --output DIR     the run's folder
"""

import argparse
import json
from pathlib import Path
from typing import Any

from torch_bf.cli import configs

ALIASES = {
    "speech": "data.scenes.speech",
    "noise_folder": "data.scenes.noise_folder",
    "pairs": "data.pairs",
    "output": "trainer.default_root_dir",
}


def _pairs_rate(pairs: str) -> int:
    from torch_bf.training.pairs import find_pairs

    if not (found := find_pairs(Path(pairs))):
        raise ValueError(f"found no pairs in {pairs}")
    return found[0].recordings()["mixture"].sample_rate


def _with_starting_point(arguments: list[str]) -> list[str]:
    """``--init`` as the config ``own-pairs``, or as the enhancer of one that is named.

    That enhancer, like the one of ``causal``, is built for the pairs' rate.
    """
    parser = argparse.ArgumentParser(prog="torch-bf fit", add_help=False, allow_abbrev=False)
    parser.add_argument("--init")
    parser.add_argument("--network", action="append")
    parser.add_argument("--reference-channel", type=int)
    parser.add_argument("--latency-ms", type=float)
    parser.add_argument("--pairs", "--data.pairs", dest="pairs")
    given, rest = parser.parse_known_args(arguments)
    if (given.init is None and rest[:1] != ["causal"]) or {"-h", "--help"} & set(arguments):
        return arguments

    from torch_bf.training import start

    build: Any = start.causal_start if given.init is None else start.starting_point
    options = {"reference_channel": given.reference_channel, "latency_ms": given.latency_ms}
    options |= {} if given.init is None else {"init": given.init, "network": given.network}
    options["sample_rate"] = _pairs_rate(given.pairs) if given.pairs else 16000
    build(**options)  # A bad name fails here, with its own message.
    enhancer = {"class_path": f"{start.__name__}.{build.__name__}", "init_args": options}
    is_named = (rest and not rest[0].startswith("-")) or any(w.startswith("--config") for w in rest)
    pairs = [f"--pairs={given.pairs}"] * bool(given.pairs)
    config = [] if is_named else ["own-pairs"]
    return [*config, *rest, *pairs, f"--model.enhancer={json.dumps(enhancer)}"]


def run(parser: argparse.ArgumentParser, arguments: list[str]) -> None:
    arguments = _with_starting_point(arguments)
    arguments = configs.with_named_config(parser, "pytorch_lightning", arguments)

    from torch_bf.simulation.config import SceneConfig
    from torch_bf.training.fit import fit

    lists = [*configs.list_fields(SceneConfig, "data.scenes."), "model.noise", "data.prepare"]
    fit(configs.normalised(arguments, lists, ALIASES))
