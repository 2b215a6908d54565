import torch

from tests.helpers import spectrogram
from torch_bf import ModPMWF
from torch_bf.ops import recycling


def test_memory_is_reused_only_once_every_view_is_gone(monkeypatch):
    monkeypatch.setattr(recycling, "SMALLEST_BYTES", 1)
    recycling.spare.clear()
    x, bf = spectrogram(2, 3, 5, 60), ModPMWF()
    arguments = {"noise_scm": torch.eye(3).repeat(5, 1, 1)}
    first = bf(x, **arguments)
    address, view, expected = first.data_ptr(), first[1].numpy(), first[1].clone()
    del first
    assert bf(2 * x, **arguments).data_ptr() != address
    assert torch.equal(torch.from_numpy(view), expected)
    recycling.spare.clear()
    del view
    assert len(recycling.spare) == 1
    padded = bf(x, lengths=[60, 10], **arguments)
    assert padded.data_ptr() == address
    assert not padded[1, ..., 10:].any()


def test_recycled_outputs_are_ordinary_tensors(monkeypatch, tmp_path):
    x = spectrogram(2, 3, 5, 60).requires_grad_()

    def step():
        y = ModPMWF()(x)
        return y.detach(), torch.autograd.grad(y.abs().sum(), x)[0]

    expected = step()
    monkeypatch.setattr(recycling, "SMALLEST_BYTES", 1)
    torch.save([tensor.mul_(1).share_memory_() for tensor in step()], tmp_path / "y")
    assert all(map(torch.equal, torch.load(tmp_path / "y"), expected))
    assert len(recycling.spare) <= recycling.SPARE_BLOCKS
