"""TF32 by emulation, and the devices that lack something."""

import pytest
import torch
from torch.utils._python_dispatch import TorchDispatchMode

import torch_bf
from tests.helpers import error, spectrogram
from torch_bf import functional, precision


def rounded(tensor):
    """To TF32's 10 bits."""
    if tensor.dtype == torch.complex64:
        return torch.view_as_complex(rounded(torch.view_as_real(tensor.resolve_conj())))
    if tensor.dtype != torch.float32:
        return tensor
    return ((tensor.contiguous().view(torch.int32) + 2**12) & -(2**13)).view(torch.float32)


class TF32(TorchDispatchMode):
    def __torch_dispatch__(self, operation, types, arguments=(), options=None):
        if operation._opname in ("mm", "bmm", "addmm", "baddbmm", "mv"):
            arguments = (*arguments[:-2], *map(rounded, arguments[-2:]))
        return operation(*arguments, **(options or {}))


@pytest.fixture
def tf32():
    before, torch.backends.cuda.matmul.fp32_precision = (
        torch.backends.cuda.matmul.fp32_precision,
        "tf32",
    )
    yield
    torch.backends.cuda.matmul.fp32_precision = before


def inverse_of(scm):
    return torch.linalg.inv(scm.to(torch.complex128))


CALLS = {
    "mask": lambda x, m: torch_bf.ModPMWF(backend="torch")(x, noise_mask=m)[..., 40:],
    "covariance": lambda x, m: inverse_of(functional.spatial_covariance(x, m)),
    "noise": lambda x, m: inverse_of(functional.estimate_noise_scm(x)),
    "wpe": lambda x, m: torch_bf.WPE(2, 1, 1, backend="torch")(x),
    "cacgmm": lambda x, m: torch_bf.CACGMM(iterations=3, backend="torch")(
        x, torch.stack([m[0], 1 - m[0]])
    ),
}


@pytest.mark.parametrize("name", CALLS)
def test_tf32_and_autocast_change_nothing(name, tf32, monkeypatch):
    """A point noise stands 40 dB above the floor."""
    x = (100 * spectrogram(4, 3, 1) * spectrogram(3, 200) + spectrogram(4, 3, 200)).to(
        torch.complex64
    )
    mask = torch.rand(3, 200)
    expected = CALLS[name](x, mask)
    with TF32(), torch.autocast("cpu"):
        assert error(CALLS[name](x, mask), expected) < 1e-5
    monkeypatch.setattr(precision, "_is_reduced", lambda device: False)
    with TF32():  # Unguarded, the emulation does harm.
        assert not error(CALLS[name](x, mask), expected) < 3e-3


def test_eigh_gets_a_bounded_batch(monkeypatch):
    scm = functional.spatial_covariance(spectrogram(5, 2, 7, 9))
    expected, sizes, eigh = functional.principal_eigenvector(scm), [], torch.linalg.eigh
    monkeypatch.setattr(functional, "EIGH_MATRICES", 16)
    monkeypatch.setattr(torch.linalg, "eigh", lambda part: sizes.append(len(part)) or eigh(part))
    assert torch.equal(functional.principal_eigenvector(scm), expected)
    assert sizes == [16, 16, 3]


def test_a_move_offers_the_device_no_float64():
    """MPS refuses it. What is seen here is what ``to`` is asked to move."""
    moved = []
    torch_bf.Enhancer.from_preset("live", 16000)._apply(
        lambda tensor: moved.append(tensor.dtype) or tensor
    )
    assert set(moved) == {torch.float32}
