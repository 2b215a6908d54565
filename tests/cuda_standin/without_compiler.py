"""Where Triton cannot build its launcher, ``backend="auto"`` should use the portable backend.

``run without_compiler.py`` prints what happens instead, and exits with the count of failures.
"""

import os
import subprocess
import sys
import tempfile
from pathlib import Path

import cuda_standin
import torch

import torch_bf

CASES = ("nothing missing", "no C compiler", "unwritable cache")


def attempt(case: str, folder: Path) -> bool:
    os.environ["TRITON_CACHE_DIR"] = str(folder / "cache")  # Empty: no launcher is built yet.
    if case == "no C compiler":  # As in PyTorch's runtime images.
        os.environ["PATH"] = str(folder)
        os.environ.pop("CC", None)
    if case == "unwritable cache":  # A file in the folder's place stops even root.
        (folder / "cache").touch()
    x, mask = torch.randn(2, 5, 20, dtype=torch.cfloat), torch.rand(5, 20)
    try:
        y = torch_bf.ModPMWF(backend="auto")(x, noise_mask=mask)
    except Exception as error:
        print(f"{case}: raises {type(error).__name__}: {error}")
        return False
    expected = torch_bf.ModPMWF(backend="torch")(x, noise_mask=mask)
    torch.testing.assert_close(y, expected, rtol=1e-3, atol=1e-3)
    print(f"{case}: works, with {cuda_standin.launches()} kernel launches")
    return True


if __name__ == "__main__":
    if len(sys.argv) > 1:
        with tempfile.TemporaryDirectory() as folder:
            sys.exit(not attempt(sys.argv[1], Path(folder)))
    # A process for each case, since Triton keeps the compiler and the launcher that it has found.
    run = Path(__file__).resolve().with_name("run")
    sys.exit(sum(subprocess.run([run, __file__, case]).returncode != 0 for case in CASES))
