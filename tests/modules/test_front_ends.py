"""The modules inside a network."""

import pytest
import torch

import torch_bf
from torch_bf import functional


def batch(items, talkers=2, channels=4):
    torch.manual_seed(0)
    x = torch.randn(items, channels, 33, 100, dtype=torch.complex64)
    return x, torch.rand(items, talkers, 33, 100), torch.tensor([100, 50, 70][:items])


@pytest.mark.parametrize("items", [2, 3])
@pytest.mark.parametrize("kind", [torch_bf.PMWF, torch_bf.WPD])
def test_lengths_belong_to_items_and_not_to_talkers(kind, items):
    """As the manual's row for NeMo has it."""
    x, masks, lengths = batch(items)
    y = kind(reference_channel=0)(x.unsqueeze(-4), speech_mask=masks, lengths=lengths)
    assert (y.abs().sum(-2) > 0).sum(-1).tolist() == [[n, n] for n in lengths.tolist()]


def test_a_covariance_leaves_out_each_items_own_padding():
    x, masks, lengths = batch(2)
    found = functional.spatial_covariance(x.unsqueeze(-4), masks, lengths=lengths)
    alone = functional.spatial_covariance(x[1, :, :, :50], masks[1, 0, :, :50])
    torch.testing.assert_close(found[1, 0], alone)


class Masks(torch.nn.Module):
    def __init__(self):
        super().__init__()
        self.head, self.lengths = torch.nn.Conv2d(1, 2, 3, padding=1), None

    def forward(self, x, state):
        return {"speech_mask": self.head(x.abs().mean(1, keepdim=True).log1p()).sigmoid()}, state


def front_end(network, *parts):
    stage = torch_bf.MaskBeamforming(network, *parts)
    return torch_bf.Enhancer.from_stages([stage], reference_channel=0)


def test_a_network_that_asks_for_lengths_gets_them_in_frames():
    class Packing(Masks):
        def forward(self, x, state, lengths=None):
            self.lengths, self.frames = lengths, x.shape[-1]
            return super().forward(x, state)

    network = Packing()
    front_end(network, torch_bf.PMWF())(torch.randn(2, 4, 8000), lengths=torch.tensor([8000, 3000]))
    assert network.lengths is not None
    assert network.lengths[0] == network.frames > 2 * network.lengths[1]


@pytest.mark.parametrize("case", ["the manual's example", "WPD", "WPE"])
def test_it_compiles_as_one_graph(case):
    """The manual says that fullgraph=True works."""
    module, x = {
        "the manual's example": (
            front_end(Masks(), torch_bf.PMWF(), torch_bf.WPE(taps=3, iterations=1)),
            torch.randn(1, 4, 8000),
        ),
        "WPD": (front_end(Masks(), torch_bf.WPD()), torch.randn(1, 4, 8000)),
        "WPE": (torch_bf.WPE(taps=3), batch(1)[0].requires_grad_()),
    }[case]
    torch._dynamo.reset()
    found = torch.compile(module, fullgraph=True, backend="aot_eager")(x)
    found.abs().sum().backward()
    torch.testing.assert_close(found, module(x), atol=1e-3, rtol=1e-3)


def test_talkers_are_never_taken_for_microphones():
    """A second mask stage would get the first one's talkers as its channels."""
    seen = []

    class Watching(Masks):
        def forward(self, x, state):
            seen.append(x.shape[1])
            return super().forward(x, state)

    stages = [torch_bf.MaskBeamforming(Watching(), torch_bf.PMWF()) for _ in range(2)]
    try:
        torch_bf.Enhancer.from_stages(stages, reference_channel=0)(torch.randn(1, 5, 8000))
    except ValueError as error:
        assert "talker" in str(error)
    else:
        assert seen == [5, 5]
