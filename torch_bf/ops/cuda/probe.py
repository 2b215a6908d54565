"""Find out once whether our CUDA kernels work on a device, before a user's call depends on it."""

import functools
import warnings
from concurrent.futures import ThreadPoolExecutor

import torch

from torch_bf.ops import portable
from torch_bf.ops.allocation import allocate_output
from torch_bf.ops.fused.program import Kernel
from torch_bf.ops.recursion import Operands, Options
from torch_bf.ops.recursions import SCM


def _try_a_launch(device: torch.device) -> None:
    from torch_bf.ops.cuda import launch

    if torch.version.hip:
        raise RuntimeError("ROCm has no NVRTC")
    kernel = Kernel(SCM, Options(2), torch.float32)
    x = torch.randn(1, 2, 70, 3, dtype=torch.complex64, generator=torch.Generator())
    operands = [x, x.real[:, :1].sigmoid(), x.imag[:, :1].sigmoid(), torch.zeros(1, 4, 70)]
    *inputs, state = (tensor.to(device) for tensor in operands)
    on_device = Operands(inputs, state[:, :0], state)
    found = allocate_output(SCM, kernel.options, inputs[0], None)
    launch.forward(kernel, on_device, found)
    expected = portable.run(SCM, kernel.options, on_device)[0]
    if not (error := float((found - expected).abs().max())) < 1e-3:
        raise RuntimeError(f"a test kernel's result is off by {error:.2g}")


@functools.cache
def failure(device: torch.device) -> str | None:
    """The cause, if a tiny launch fails or is wrong. It is warned of once."""
    try:
        # A new thread has none of the caller's modes: fake tensors, tracing, a default device.
        with ThreadPoolExecutor(1) as pool:
            pool.submit(_try_a_launch, device).result()
    except Exception as error:  # A missing library or an old driver can raise anything.
        cause = f"{type(error).__name__}: {str(error).strip()[:300]}"
        warnings.warn(
            f"The CUDA kernels do not work on {device}, so torch_bf uses its slower portable "
            f"backend there. They need NVRTC and the package cuda-bindings. Cause: {cause}",
            stacklevel=2,
        )
        return cause
    return None
