import pytest
import torch

from tests.helpers import random_scm, spectrogram
from torch_bf import GEVMVDR, PMWF, HybridMWF, ModPMWF, OnlineICE

X, SCM = spectrogram(3, 5, 8), random_scm(3, 5)
WRONG = {
    "complex64 or complex128.*float64": lambda: ModPMWF()(X.real),
    r"\(5, 3, 8\), read as": lambda: ModPMWF()(X.transpose(0, 1), SCM),
    "161. Are its axes swapped": lambda: ModPMWF()(spectrogram(161, 8, 3)),
    r"\(\.\.\., 5, 3, 3\).*\(5, 2, 2\)": lambda: ModPMWF()(X, SCM[:, :2, :2]),
    r"beta must lie in \(0, 1\], found 1.5": lambda: ModPMWF(beta=1.5),
    "beta must .* found nan": lambda: ModPMWF(beta=float("nan")),
    "gamma must be finite and at least 0, found -1": lambda: ModPMWF(gamma=-1),
    r"beta must lie in \[0, 1\], found 2": lambda: ModPMWF()(X, beta=torch.full((5, 8), 2.0)),
    r"noise_mask must lie in \[0, 1\], found -1": lambda: ModPMWF()(
        X, noise_mask=-torch.ones(5, 8)
    ),
    r"noise_mask must broadcast.*\(8, 5\)": lambda: ModPMWF()(X, noise_mask=torch.ones(8, 5)),
    "one axis.*ambiguous": lambda: ModPMWF()(X, beta=torch.rand(5)),
    "4 values.*5 frequencies": lambda: ModPMWF(beta=[0.5] * 4)(X),
    "found both": lambda: ModPMWF()(X, SCM, noise_mask=torch.ones(5, 8)),
    "found neither": lambda: PMWF()(X, SCM),
    "cannot learn 'gamma'": lambda: GEVMVDR(learnable=("gamma",)),
    "no argument 'noise_msk'": lambda: ModPMWF()(X, noise_msk=1.0),
    "no argument 'noise_scm'": lambda: OnlineICE()(X, SCM),
    "4 sources need": lambda: OnlineICE(sources=4)(X),
    "reference_channel is 3.*3 channels": lambda: ModPMWF(reference_channel=3)(X),
    "between 0 and 8 frames, found 9": lambda: ModPMWF()(X, lengths=9),
    r"must broadcast, found x \(2,\), noise_scm \(4,\)": lambda: ModPMWF()(
        X.expand(2, 3, 5, 8), SCM.expand(4, 5, 3, 3)
    ),
    "state must be None or": lambda: ModPMWF().stream(X, ModPMWF().stream(X)[1], noise_scm=SCM),
    "found 'gpu'": lambda: ModPMWF(backend="gpu"),
    "needs CUDA tensors": lambda: ModPMWF(backend="cuda")(X, SCM),
    "exact eigenvector": lambda: GEVMVDR(iterations=None, backend="numba")(X, SCM),
    "up to 32 channels": lambda: ModPMWF(backend="numba")(spectrogram(33, 2, 2)),
}


@pytest.mark.parametrize("message", WRONG)
def test_wrong_input_names_what_was_found(message):
    with pytest.raises((ValueError, TypeError), match=message):
        WRONG[message]()


@pytest.mark.parametrize("step", [-1e4, 1e4])
def test_no_step_leaves_the_range(step):
    bf = HybridMWF(learnable=("beta", "gamma", "ur_beta", "kappa", "loading", "alpha"))
    for parameter in bf.parameters():
        parameter.data += step
    assert all(0 < value <= 1 for value in (bf.beta, bf.ur_beta, bf.alpha))
    assert all(0 <= value < torch.inf for value in (bf.gamma, bf.kappa, bf.loading))
    assert bf(X.cfloat(), SCM).isfinite().all()


def test_gamma_learns_from_zero():
    bf = ModPMWF(learnable=("gamma",))
    assert bf.gamma == 0
    target, optimizer = ModPMWF(gamma=2.0)(X, SCM), torch.optim.Adam(bf.parameters(), 0.05)
    for _ in range(150):
        optimizer.zero_grad()
        (bf(X, SCM) - target).abs().square().sum().backward()
        optimizer.step()
    assert bf.gamma.item() == pytest.approx(2.0, abs=0.02)


def test_speech_mask_alone_implies_its_complement():
    mask = torch.rand(5, 8).double()
    assert torch.equal(
        PMWF()(X, speech_mask=mask), PMWF()(X, speech_mask=mask, noise_mask=1 - mask)
    )
