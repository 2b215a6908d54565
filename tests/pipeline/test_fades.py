"""The gain that undoes a fade."""

import pytest
import torch
from torch.nn.functional import pad

from torch_bf.spatial.noise_floor import unfaded

RISE = (torch.arange(1, 601) / 100).clamp(max=1) ** 2


def noise():
    generator = torch.Generator().manual_seed(0)
    return torch.randn(1, 2, 161, 600, dtype=torch.complex64, generator=generator)


@pytest.mark.parametrize("fade", [RISE, RISE.flip(0), RISE * RISE.flip(0)])
def test_a_faded_noise_is_level_again(fade):
    left = 20 * (unfaded(noise() * fade) * fade).log10()
    assert left[..., 10:-10].abs().max() < 3  # Of 38 dB. A running minimum reads a little off.


@pytest.mark.parametrize("jump", [1, 6])
def test_a_steady_or_jumping_noise_is_left_alone(jump):
    assert (unfaded(noise() * torch.where(torch.arange(600) < 80, 1, jump)) == 1).all()


def test_padding_and_mutes_do_not_move_a_fade():
    x = noise() * RISE * RISE.flip(0)
    found = unfaded(pad(x, (300, 300)))
    torch.testing.assert_close(found, pad(unfaded(x), (300, 300), value=1), rtol=0.01, atol=0)
