"""What users write today, written well: frame loops in eager PyTorch, and torchaudio's solve.

Whatever does not depend on the recursion is computed for all frames at once, each frame is
contiguous, and no filter matrix is formed. None has a guard or loading.
"""

import torch
from torch import Tensor


def _frames(x: Tensor) -> tuple[Tensor, ...]:
    """Column vectors, ``(batch, freq, channel, 1)``."""
    return x.permute(3, 0, 2, 1)[..., None].contiguous().unbind()


def _spectrogram(frames: list[Tensor]) -> Tensor:
    return torch.stack(frames)[..., 0].permute(1, 3, 2, 0)


def _times(matrix: Tensor, x: Tensor) -> Tensor:
    return (matrix @ x.transpose(1, 2)).transpose(1, 2)


def mod_pmwf(x: Tensor, noise_scm: Tensor, beta: float = 0.85) -> Tensor:
    z = _times(torch.linalg.inv(noise_scm), x)
    powers = _frames((x.conj() * z).real.sum(1, keepdim=True))
    scm, snr, outputs = noise_scm, torch.full_like(powers[0], x.shape[1]), []
    for frame, white, power in zip(_frames(x), _frames(z), powers, strict=True):
        scm = torch.addcmul(beta * scm, frame, frame.mH, value=1 - beta)
        snr = snr.lerp(power, 1 - beta)
        outputs.append(scm @ white / snr)
    return _spectrogram(outputs)


def gev_mvdr(x: Tensor, noise_scm: Tensor, beta: float = 0.85) -> Tensor:
    lower = torch.linalg.cholesky(noise_scm)
    scm = torch.eye(x.shape[1], dtype=x.dtype, device=x.device)
    vector, outputs = lower.mH.sum(-1, keepdim=True), []
    for frame in _frames(_times(torch.linalg.inv(lower), x)):
        scm = torch.addcmul(beta * scm, frame, frame.mH, value=1 - beta)
        vector = scm @ vector
        vector = vector * (vector.mH @ vector).real.rsqrt()
        outputs.append(vector * (vector.mH @ frame))
    return _times(lower, _spectrogram(outputs))


def ur_mwf(x: Tensor, noise_scm: Tensor, beta: float = 0.99) -> Tensor:
    """By the Sherman-Morrison formula, made Hermitian each frame so that it does not diverge."""
    inverse, outputs = torch.linalg.inv(noise_scm), []
    for frame in _frames(x):
        product = inverse @ frame
        solved = product / (beta + (1 - beta) * (frame.mH @ product).real)
        inverse = torch.addcmul(inverse, solved, product.mH, value=beta - 1)
        inverse = (inverse + inverse.mH) * (0.5 / beta)
        outputs.append(solved)
    return x - _times(noise_scm, _spectrogram(outputs))


def masked_mod_pmwf(x: Tensor, mask: Tensor, beta: float = 0.85, alpha: float = 0.98) -> Tensor:
    """Φv's inverse follows by Sherman-Morrison from the identity, so early frames differ."""
    inverse = torch.eye(x.shape[1], dtype=x.dtype, device=x.device)
    scm, outputs = torch.zeros_like(inverse), []
    for frame, rate in zip(_frames(x), _frames((1 - alpha) * mask[:, None]), strict=True):
        scm = torch.addcmul(beta * scm, frame, frame.mH, value=1 - beta)
        product = inverse @ frame
        solved = product / (1 - rate + rate * (frame.mH @ product).real)
        inverse = inverse - (rate * solved) * product.mH
        inverse = (inverse + inverse.mH) * (0.5 / (1 - rate))
        snr = (torch.view_as_real(inverse) * torch.view_as_real(scm)).sum((2, 3, 4))
        outputs.append(scm @ solved / snr[..., None, None])
    return _spectrogram(outputs)


def torchaudio_solve(x: Tensor, noise_scm: Tensor, beta: float = 0.85) -> Tensor:
    """The recursion, then ``mvdr_weights_souden`` on every frame's SCM. One output channel."""
    from torchaudio.functional import mvdr_weights_souden

    frames, scm, scms = _frames(x), noise_scm, []
    for frame in frames:
        scm = torch.addcmul(beta * scm, frame, frame.mH, value=1 - beta)
        scms.append(scm)
    stacked = torch.stack(scms)
    weights = mvdr_weights_souden(stacked, noise_scm.expand_as(stacked), 0, diagonal_loading=False)
    return (weights.conj() * x.permute(3, 0, 2, 1)).sum(-1).permute(1, 2, 0)[:, None]


def torchaudio_mvdr(x: Tensor, masks: Tensor, inside: Tensor) -> Tensor:
    """``PSD`` and ``SoudenMVDR`` for each talker's mask, which is zeroed in the padding."""
    from torchaudio.transforms import PSD, SoudenMVDR

    talkers = zip((masks * inside).unbind(1), ((1 - masks) * inside).unbind(1), strict=True)
    psds = ([PSD()(x, mask) for mask in pair] for pair in talkers)
    return torch.stack([SoudenMVDR()(x, *pair, 0, diagonal_loading=False) for pair in psds], 1)
