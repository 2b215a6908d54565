"""Checks on what callers pass. Values are read only where that cannot stall a device."""

from typing import Any

import torch
from torch import Tensor

from torch_bf.ops.transforms import is_recorded, is_transformed
from torch_bf.padding import per_item

MOST_CHANNELS = 128


def describe(value: Any) -> str:
    if isinstance(value, Tensor):
        return f"{value.dtype} of shape {tuple(value.shape)}"
    return type(value).__name__


def is_eager() -> bool:
    return not torch.compiler.is_compiling() and not torch.jit.is_tracing()


def is_readable(tensor: Tensor) -> bool:
    plain = type(tensor) in (Tensor, torch.nn.Parameter) and tensor.is_cpu
    return is_eager() and plain and not is_transformed()


def is_untracked(*tensors: Tensor | None) -> bool:
    """Whether nothing records or transforms work on these, so that it may bypass torch."""
    return not is_recorded(*tensors) and all(t is None or is_readable(t) for t in tensors)


def check_count(name: str, value: Any, least: int) -> int:
    if isinstance(value, bool) or not hasattr(value, "__index__") or value < least:
        raise ValueError(f"{name} must be an integer of at least {least}, found {value!r}")
    return int(value)


def _check_axes(name: str, tensor: Tensor, axes: int, layout: str) -> None:
    """The channel is the first of the last ``axes``."""
    shape = tuple(tensor.shape)
    if len(shape) < axes:
        raise ValueError(f"{name} must be {layout}, found shape {shape}")
    if not 1 <= shape[-axes] <= MOST_CHANNELS:
        raise ValueError(
            f"{name} must be {layout} with 1 to {MOST_CHANNELS} channels, found shape "
            f"{shape} with {shape[-axes]}. Are its axes swapped?"
        )


def check_waveform(name: str, waveform: Any) -> None:
    layout = "(..., channel, time)"
    if not isinstance(waveform, Tensor) or not waveform.is_floating_point():
        raise TypeError(
            f"{name} must be a real floating-point tensor {layout}, found {describe(waveform)}"
        )
    _check_axes(name, waveform, 2, layout)


def check_spectrogram(name: str, x: Any) -> None:
    layout = "(..., channel, freq, time)"
    if not isinstance(x, Tensor) or x.dtype not in (torch.complex64, torch.complex128):
        raise TypeError(
            f"{name} must be a complex64 or complex128 spectrogram {layout}, found {describe(x)}. "
            "For waveforms, use torch_bf.Enhancer."
        )
    _check_axes(name, x, 3, layout)


def check_device(name: str, tensor: Tensor, x: Tensor) -> None:
    if tensor.device != x.device:
        raise ValueError(f"{name} is on {tensor.device}, but the input is on {x.device}")


def check_reference(reference: Any, channels: int | None = None) -> int | None:
    if reference is None:
        return None
    reference = check_count("reference_channel", reference, 0)
    if channels is not None and reference >= channels:
        raise ValueError(
            f"reference_channel is {reference}, but the input has {channels} channels, "
            "counted from 0"
        )
    return reference


def check_apply_to(apply_to: Tensor | None, x: Tensor) -> None:
    if apply_to is None:
        return
    check_spectrogram("apply_to", apply_to)
    check_device("apply_to", apply_to, x)
    if apply_to.shape[-3:] != x.shape[-3:]:
        raise ValueError(
            f"apply_to must have the (channel, freq, time) of x, {tuple(x.shape[-3:])}, "
            f"found shape {tuple(apply_to.shape)}"
        )


def check_state(state: Any, shape: tuple[int, ...], x: Tensor) -> None:
    if not isinstance(state, Tensor) or state.shape != shape or state.dtype != x.real.dtype:
        raise ValueError(
            f"state must be None or what the last call returned, {x.real.dtype} of shape {shape}; "
            f"found {describe(state)}. A stream keeps its batch, channels, frequencies, "
            "dtype and kind of noise source."
        )
    check_device("state", state, x)


def check_scm(name: str, scm: Any, x: Tensor) -> None:
    channels, bins = x.shape[-3], x.shape[-2]
    shapes = [(count, channels, channels) for count in (1, bins)]
    if not isinstance(scm, Tensor) or tuple(scm.shape[-3:]) not in shapes:
        raise ValueError(
            f"{name} must be (..., freq, channel, channel) = (..., {bins}, {channels}, {channels}) "
            f"for x of shape {tuple(x.shape)}, read as (..., channel, freq, time); found "
            f"{describe(scm)}. Per-frame SCMs go to torch_bf.functional."
        )
    check_device(name, scm, x)


def check_lengths(lengths: Any, most: int, unit: str, device: torch.device) -> Tensor:
    lengths = torch.as_tensor(lengths)
    if lengths.is_floating_point() or lengths.is_complex() or lengths.dtype == torch.bool:
        raise TypeError(f"lengths must be integers, in {unit}; found {describe(lengths)}")
    if is_readable(lengths) and ((lengths < 0) | (lengths > most)).any():
        raise ValueError(f"lengths must lie between 0 and {most} {unit}, found {lengths.tolist()}")
    return lengths.to(device, torch.int64, non_blocking=device.type == "cuda")


def check_frames(lengths: Any, x: Tensor) -> Tensor:
    """The lengths of a spectrogram's items."""
    return per_item(check_lengths(lengths, x.shape[-1], "frames", x.device), x.shape[:-3])


def broadcast_leading(shapes: dict[str, tuple[int, ...]]) -> tuple[int, ...]:
    rank = max([len(shape) for shape in shapes.values()])
    result = [1] * rank
    for shape in shapes.values():
        for axis, size in enumerate(shape, rank - len(shape)):
            if size != 1 and result[axis] not in (1, size):
                found = ", ".join(f"{name} {axes}" for name, axes in shapes.items() if axes)
                raise ValueError(f"the leading axes must broadcast, found {found}")
            if size != 1:
                result[axis] = size
    return tuple(result)
