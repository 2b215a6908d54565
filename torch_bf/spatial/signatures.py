"""A talker's spatial signature: the principal eigenvector of their SCM in each frequency.

Signals are ``(freq, channel, time)``, masks ``(freq, class, time)``, directions ``(freq, class,
channel)``, and outer products as :func:`torch_bf.ops.clustering.outer_products` packs them.
"""

import math

import torch
from torch import Tensor
from torch.nn.functional import normalize

from torch_bf.ops import clustering, whole
from torch_bf.ops.tensor_algebra import identity_like
from torch_bf.precision import product

LOADING = 1e-4
# With this many frames in a frequency, a direction is trusted by half.
TRUSTED_FRAMES = 5
SQUARINGS = 9  # They make 512 iterations, which tell apart eigenvalues that differ by 1%.
DELAYS_PER_BIN = 32  # Over 4 kHz that resolves 8 µs, or 3 mm.


def whitened(x: Tensor, heard: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """Frames of unit norm in a space where all sound together has no direction.

    That lets a small array tell directions apart at low frequencies. Also returns the mean outer
    product that was undone, and its root.
    """
    z = whole.normalised(x, heard[..., None, :])
    field = product(z, z.mH) / heard.sum(-1).clamp(min=1)[..., None, None]
    root = whole.loaded_factor(field, LOADING)[0]
    z = torch.linalg.solve_triangular(root, z, upper=False)
    return whole.normalised(z, heard[..., None, :]), field, root


def rewhitened(scms: Tensor, field: Tensor) -> Tensor:
    root = whole.loaded_factor(field, LOADING)[0][:, None]
    half = torch.linalg.solve_triangular(root, scms, upper=False)
    return torch.linalg.solve_triangular(root, half.mH, upper=False)


def centred(outer: Tensor) -> Tensor:
    """Less what a frame with no direction gives on average."""
    channels = math.isqrt(outer.shape[-2])
    identity = torch.eye(channels, dtype=outer.dtype, device=outer.device)
    return outer - identity.view(-1, 1) / channels


def scms_of(masks: Tensor, outer: Tensor) -> Tensor:
    return clustering.unpacked(product(masks, outer.mT)) / 2


def principal_eigenvectors(scms: Tensor) -> Tensor:
    """By power iteration on the matrix itself, since ``eigh`` would wait for a GPU."""
    powers = scms + 1e-9 * identity_like(scms)
    for squaring in range(SQUARINGS):
        powers = powers if squaring % 3 else powers / whole.trace(powers)
        powers = product(powers, powers)
    largest = powers.diagonal(dim1=-2, dim2=-1).real.argmax(-1)[..., None, None]
    return normalize(powers.take_along_dim(largest, -1)[..., 0], dim=-1, eps=1e-30)


def of_classes(masks: Tensor, outer: Tensor) -> Tensor:
    return principal_eigenvectors(scms_of(masks, outer))


def above_chance(squared_cosines: Tensor, channels: int) -> Tensor:
    return (channels * squared_cosines - 1) / (channels - 1)


def trust_in(counts: Tensor) -> Tensor:
    return counts / (counts + TRUSTED_FRAMES)


def direct_paths(directions: Tensor, counts: Tensor, hertz: Tensor) -> tuple[Tensor, Tensor]:
    """How well one delay explains each pair's phases, ``(class,)``, and ``(class, pair)`` delays.

    They are the peak of GCC-PHAT and its place in seconds, and need no positions. ``hertz`` must be
    evenly spaced. The first pairs are the first microphone with each other, which hears later.
    """
    channels, trust, size = directions.shape[-1], trust_in(counts), DELAYS_PER_BIN * len(hertz)
    first, second = torch.triu_indices(channels, channels, 1, device=counts.device)
    phases = (directions[..., first] * directions[..., second].conj()).sgn() * trust[..., None]
    delays = torch.fft.fftfreq(size, dtype=hertz.dtype, device=hertz.device) / (hertz[1] - hertz[0])
    spectra = torch.fft.fft(phases.movedim(0, -1), size)
    peaks, where = (spectra * torch.exp(-2j * math.pi * hertz[0] * delays)).real.max(-1)
    return peaks.mean(-1) / trust.sum(0).clamp(min=1e-9), delays[where]


def delay_gaps(delays: Tensor) -> Tensor:
    """``(class, class)``: about ``1 − cos`` of the angle between two classes' direct paths."""
    sizes = delays.square().sum(-1).sort()[0]
    typical = sizes[(len(sizes) - 1) // 2]
    return (delays[:, None] - delays).square().sum(-1) / (2 * typical + 1e-12)


def similarity(directions: Tensor, counts: Tensor, rows: slice = slice(None)) -> Tensor:
    """``(class, class)``: 1 for one place, and about 0 for two. They must be whitened."""
    cosines = whole.power(product(directions[..., rows, :].conj(), directions.mT))
    alike, trust = above_chance(cosines, directions.shape[-1]), trust_in(counts)
    both = trust[..., rows, None] * trust[..., None, :]
    return (alike * both).sum(-3) / both.sum(-3).clamp(min=1e-9)


def point_fits(directions: Tensor, outer: Tensor) -> Tensor:
    """``(freq, class, time)``: 1 where a point lies in a class's direction, and 0 by chance."""
    projectors = clustering.packed(directions[..., :, None] * directions[..., None, :].conj())
    return above_chance(product(projectors, outer), directions.shape[-1])


def held_out_fits(masks: Tensor, outer: Tensor, weights: Tensor, fold: int) -> Tensor:
    """``(class, time)``: how well a class's direction fits a frame that it was not fitted to.

    Runs of ``fold`` frames take turns as the fitted and the judged half.
    """
    odd = (torch.arange(masks.shape[-1], device=masks.device) // fold % 2).to(masks.dtype)
    fits = torch.zeros_like(masks[0])
    for fitted in (odd, 1 - odd):
        own = masks * fitted
        alike = point_fits(of_classes(own, outer), outer)
        alike = alike * (own.sum(-1, keepdim=True) > 0.5)
        fits = fits + (alike * weights[:, None]).mean(0) * (1 - fitted)
    return fits
