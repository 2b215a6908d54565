"""Build the API reference with pdoc: ``python scripts/build_api_reference.py FOLDER``

It fails on any warning from pdoc, and on a public name or argument that has no documentation.
"""

import importlib
import inspect
import re
import sys
import tempfile
import warnings
from pathlib import Path

import pdoc

PAGES = ["torch_bf", "torch_bf.training", "torch_bf.training.losses"]
PAGES += [
    f"torch_bf.{name}" for name in ("directions", "functional", "metrics", "presets", "reference")
]
SHARED = '''"""Classes that the public ones inherit from, take or return."""
from torch_bf.pipeline.stream import LiveStream
from torch_bf.pipeline.signal import Call
from torch_bf.corpus.jobs import FileResult
from torch_bf.modules.settings import Configurable
from torch_bf.modules.base import Beamformer
from torch_bf.modules.noise_based import NoiseBasedBeamformer
from torch_bf.modules.supervised import SupervisedBeamformer
__all__ = [name for name in dir() if name[0].isupper()]
'''


def gaps(page):
    """A class must name each argument of its constructor, in its own docstring or a base's."""
    module = importlib.import_module(page)
    for name in module.__all__:
        member = getattr(module, name)
        if not member.__doc__:
            yield f"{page}.{name} has no docstring"
        elif inspect.isclass(member):
            own = [base for base in member.__mro__ if base.__module__.startswith("torch_bf")]
            words = set(re.findall(r"\w+", " ".join(base.__doc__ or "" for base in own)))
            for argument in inspect.signature(member).parameters.keys() - words:
                yield f"{page}.{name} does not describe {argument}"


def main(folder):
    if found := [gap for page in PAGES for gap in gaps(page)]:
        sys.exit("\n".join(found))
    warnings.filterwarnings("error", module="pdoc")
    warnings.filterwarnings("ignore", "The module specification .* adds a module named")
    pdoc.render.configure(docformat="google", show_source=False, footer_text="torch_bf")
    with tempfile.TemporaryDirectory() as place:
        Path(place, "shared.py").write_text(SHARED)
        pdoc.pdoc(*PAGES, Path(place, "shared.py"), output_directory=folder)
    if missing := [p for p in PAGES if not (folder / f"{p.replace('.', '/')}.html").exists()]:
        sys.exit(f"pdoc made no page for {', '.join(missing)}")
    print(f"Wrote {folder / 'index.html'}")


if __name__ == "__main__":
    main(Path(sys.argv[1]))
