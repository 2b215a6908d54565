import math

import pytest
import torch

from torch_bf import metrics


def test_measures_follow_the_papers_sums():
    d, d_hat, v_hat = torch.randn(3, 2, 3, 2500, dtype=torch.float64)
    d[..., 800:1600] *= 1e-2  # 40 dB down, so not active.

    def literal(above, below):
        spans = (slice(0, 800), slice(1600, 2400))
        return (
            sum(
                10 * math.log10(above[:, s].square().sum() / below[:, s].square().sum())
                for s in spans
            )
            / 2
        )

    for item in range(2):
        assert metrics.seg_dir(d_hat, v_hat, d)[item].item() == pytest.approx(
            literal(d_hat[item], v_hat[item])
        )
        assert metrics.seg_ddr(d, d_hat)[item].item() == pytest.approx(
            literal(d[item], d_hat[item] - d[item])
        )


def test_gradients_are_right_and_survive_silence():
    a, b = (torch.randn(2, 20, dtype=torch.float64, requires_grad=True) for _ in range(2))
    for measure in (metrics.seg_dir, metrics.seg_ddr):
        assert torch.autograd.gradcheck(lambda *pair, m=measure: m(*pair, sample_rate=100), (a, b))
        silence = torch.zeros(2, 1600, requires_grad=True)
        score = measure(silence, silence)
        assert score == 0
        assert torch.autograd.grad(score, silence)[0].isfinite().all()


def test_mismatched_shapes_are_named():
    with pytest.raises(ValueError, match=r"\(2, 900\).*\(3, 900\)"):
        metrics.seg_ddr(torch.zeros(2, 900), torch.zeros(3, 900))


def test_si_sdr_ignores_scale_and_stays_finite():
    target, error = torch.tensor([[1.0, 1, 0, 0], [0, 0, 0.1, 0.1]])
    assert float(metrics.si_sdr(-3 * (target + error), target)) == pytest.approx(20)
    assert metrics.si_sdr(torch.stack([target, 0 * target]), target).tolist() == pytest.approx(
        [150, 0]
    )
