"""The shape of the package, and the examples in its documentation."""

import ast
import doctest
import graphlib
import importlib
import re
import tomllib

import pytest

from tests.helpers import ROOT, run_python, write_noise

PACKAGE = ROOT / "torch_bf"
# Each layer, and the layers that it may use, directly or through those.
LAYERS = {
    "reference": [],
    "files": [],
    "precision": [],
    "padding": [],
    "metrics": ["padding"],
    "functional": ["precision", "padding"],
    "ops": ["functional", "files"],
    "directions": ["functional", "files"],
    "modules": ["ops", "directions"],
    "pipeline": ["modules"],
    "spatial": ["modules"],
    "stages": ["pipeline", "spatial"],
    "clocks": ["stages"],
    "route": ["stages"],
    "own_modules": [],
    "migrations": ["stages"],
    "storage": ["stages", "own_modules", "migrations"],
    "presets": ["storage"],
    "enhancer": ["route", "presets"],
    "choice": ["enhancer"],
    "diarisation": ["enhancer"],
    "separation": ["diarisation", "clocks"],
    "lags": [],
    "corpus": ["choice", "separation", "lags"],
    "simulation": ["files"],
    "export": ["enhancer"],
    "evaluation": ["corpus", "lags", "simulation", "metrics"],
    "training": ["corpus", "simulation", "metrics"],
    "benchmarking": ["evaluation", "export", "reference"],
    "cli": ["training", "benchmarking"],
}
MODULES = {
    ".".join(path.relative_to(ROOT).with_suffix("").parts).removesuffix(".__init__"): path
    for path in PACKAGE.rglob("*.py")
    if path.parent != PACKAGE or not path.name.startswith("__")
}


def imported(path):
    for node in ast.walk(ast.parse(path.read_text())):
        if isinstance(node, ast.Import | ast.ImportFrom):
            yield from (
                f"{getattr(node, 'module', '')}.{alias.name}".lstrip(".") for alias in node.names
            )


def own_imports(path):
    """Also those inside functions."""
    names = {name if name in MODULES else name.rpartition(".")[0] for name in imported(path)}
    return names & set(MODULES)


def below(layer):
    return {layer}.union(*map(below, LAYERS[layer]))


def test_imports_point_one_way():
    for name, path in MODULES.items():
        assert {used.split(".")[1] for used in own_imports(path)} <= below(name.split(".")[1]), name
        if name.startswith("torch_bf.reference"):
            assert not any(used.split(".")[0] == "torch" for used in imported(path))


def test_imports_make_no_circle():
    graph = {name: own_imports(path) for name, path in MODULES.items()}
    assert set(graphlib.TopologicalSorter(graph).static_order()) == set(MODULES)


def test_import_is_light():
    loaded = run_python(
        "import sys, torch_bf; [getattr(torch_bf, n) for n in torch_bf.__all__]; "
        "print(*sys.modules)"
    )
    heavy = {"pytorch_lightning", "lightning_fabric", "numba", "torchaudio", "matplotlib"}
    assert not heavy & set(loaded.split())


def test_help_needs_neither_torch_nor_the_extras():
    run_python(
        """
import sys
from torch_bf.cli import COMMANDS, main
sys.modules.update(dict.fromkeys(["torch", "jsonargparse", "pytorch_lightning", "onnx", "yaml"]))
for command in ([], *([name] for name in COMMANDS)):
    try:
        raise RuntimeError(f"{command} returned {main([*command, '--help'])}")
    except SystemExit as stop:
        assert stop.code == 0, command
"""
    )


def test_every_folder_ships():
    listed = tomllib.loads((ROOT / "pyproject.toml").read_text())["tool"]["setuptools"]["packages"]
    files = [
        *PACKAGE.rglob("*.*"),
        *(PACKAGE / p.relative_to(ROOT) for p in ROOT.glob("configs/**/*.yaml")),
    ]
    folders = {
        ".".join(p.parent.relative_to(ROOT).parts) for p in files if "__pycache__" not in p.parts
    }
    assert set(listed) == folders


@pytest.mark.parametrize(
    "name",
    [
        "modules.mixture",
        "modules.dereverberation",
        "modules.clustering",
        "diarisation.diariser",
        "modules.steered",
        "presets",
        "enhancer",
    ],
)
def test_docstring_examples(name):
    failed, attempted = doctest.testmod(importlib.import_module(f"torch_bf.{name}"))
    assert attempted > failed == 0


EXAMPLES = {
    path.name: blocks
    for path in [ROOT / "README.md", *(ROOT / "docs").glob("*.md")]
    if (blocks := re.findall(r"```python\n(.*?)```", path.read_text(), re.DOTALL))
}


@pytest.mark.parametrize("page", sorted(EXAMPLES))
def test_documentation_examples_run(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    for name in ("corpus/a.wav", "array.wav", "meeting.wav"):
        write_noise(tmp_path / name)
    (tmp_path / "meeting.rttm").write_text("SPEAKER meeting 1 0.1 0.3 <NA> <NA> ann <NA> <NA>")
    exec(compile("\n".join(EXAMPLES[page]), page, "exec"), {"__name__": "example"})


def test_documentation_links_lead_somewhere():
    for path in [ROOT / "README.md", *(ROOT / "docs").glob("*.md")]:
        for target, anchor in re.findall(r"\]\((?!http)([^)#]*)#?([^)]*)\)", path.read_text()):
            page = path.parent / target if target else path
            assert page.exists(), (path, target)
            if anchor:
                headings = re.findall(r"^#+ (.*)", page.read_text().lower(), re.MULTILINE)
                assert anchor in [re.sub(r"[^\w -]", "", h).replace(" ", "-") for h in headings], (
                    path
                )
