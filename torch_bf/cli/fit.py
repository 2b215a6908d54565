"""``torch-bf fit``."""

from torch_bf.cli import configs

DESCRIPTION = """Train an enhancer with Lightning, for example:

  torch-bf fit per-frequency --speech DIR -o runs/mine

  --speech DIR         clean speech, to simulate scenes from
  --noise-folder DIR   recorded noise for those scenes
  --pairs DIR|FILE     your own mixtures and targets, or what simulate wrote
  -o, --output DIR     the run's folder"""
ALIASES = {
    "speech": "data.scenes.speech",
    "noise_folder": "data.scenes.noise_folder",
    "pairs": "data.pairs",
    "output": "trainer.default_root_dir",
}


def run(arguments: list[str]) -> None:
    arguments = configs.with_named_config("fit", DESCRIPTION, "pytorch_lightning", arguments)

    from torch_bf.simulation.config import SceneConfig
    from torch_bf.training.fit import fit

    lists = [*configs.list_fields(SceneConfig, "data.scenes."), "model.noise", "data.prepare"]
    arguments = ["--output" if word == "-o" else word for word in arguments]
    with configs.clean_configs(configs.normalised(arguments, lists, ALIASES)) as cleaned:
        fit(cleaned)
