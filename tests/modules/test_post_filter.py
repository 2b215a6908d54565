"""The network after the filter, with and without its view of later frames."""

import pytest
import torch
from torch.nn.functional import pad

from tests.helpers import error
from torch_bf import Enhancer, PostFilterNetwork
from torch_bf.presets import parts as presets


def random_network(ahead):
    torch.manual_seed(0)
    network = PostFilterNetwork(16, 16, ahead).double()
    for parameter in network.parameters():
        parameter.data.normal_(0, 0.2)
    return network


def spectrograms():
    generator = torch.Generator().manual_seed(1)
    return torch.randn(2, 2, 161, 40, dtype=torch.complex128, generator=generator)


@pytest.mark.parametrize("ahead", [0, 8])
def test_later_frames_count_only_with_ahead(ahead):
    network, x = random_network(ahead), spectrograms()
    whole, start = network(*x)[0][..., :30], network(*x[..., :30])[0]
    assert torch.allclose(whole, start) == network.causal == (ahead == 0)


def test_padding_does_not_reach_back_into_an_item():
    network, x = random_network(8), spectrograms()
    torch.testing.assert_close(network(*pad(x, (0, 50)))[0], pad(network(*x)[0], (0, 50)))


def test_training_with_ahead_starts_from_the_causal_result():
    x = spectrograms().to(torch.complex64)
    torch.testing.assert_close(
        presets.looking_ahead()(*x)[0], presets.shipped_network("live")(*x)[0]
    )


def test_a_network_with_ahead_cannot_stream():
    network, x = random_network(8), spectrograms()
    with pytest.raises(ValueError, match="whole signals"):
        network(*x, network(*x)[1])
    with pytest.raises(ValueError, match="PostFilter"):
        Enhancer.from_preset("live", 16000, network=network).stream()


def test_it_trains_under_autocast_on_any_cpu():
    network, (y, removed) = PostFilterNetwork(ahead=8), torch.randn(2, 1, 161, 20).cfloat()
    with torch.autocast("cpu", torch.bfloat16):
        found = network(y, removed)[0]
    found.abs().sum().backward()
    assert error(found, network(y, removed)[0]) < 0.02
    assert network.follow.weight_hh_l0.grad.abs().sum() > 0
