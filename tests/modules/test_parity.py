"""Every backend against the reference. With a GPU, the same tests run on it."""

import itertools

import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

import torch_bf
from tests.helpers import (
    CASES,
    CORE,
    TOLERANCE,
    VARIED,
    cases,
    error,
    in_time,
    move,
    random_scm,
    spectrogram,
)
from torch_bf import reference


def run(case, where, x, arguments, **options):
    return case.build(backend=where[0], **options)(x.to(where[1]), **move(arguments, where[1]))


@cases()
def test_output_equals_the_reference(case, where):
    x = spectrogram(2, 3, 19, 70)
    arguments = case.arguments(x)
    expected = case.expected(x, **arguments)
    for dtype, tolerance in TOLERANCE.items():
        y = run(case, where, x.to(dtype), arguments)
        assert y.dtype == dtype
        assert error(y, expected) < tolerance


@cases(*CORE, "mod-masked")
@pytest.mark.parametrize(
    "shape", [(3, 5, 1), (3, 1, 9), (3, 3, 3, 7), (1, 4, 6), (2, 1, 3, 17, 33)]
)
def test_awkward_sizes_and_layouts(case, where, shape):
    x = spectrogram(*shape)
    arguments = case.arguments(x)
    expected = case.expected(x, **arguments)
    every_other = torch.stack([x, x], dim=-1).flatten(-2)[..., ::2]
    for layout in (x, x.mT.contiguous().mT, every_other, x.conj().resolve_conj().conj()):
        assert error(run(case, where, layout, arguments), expected) < 1e-9


@cases(*CORE)
def test_32_microphones(case, device):
    x = spectrogram(32, 2, 12)
    arguments = case.arguments(x)
    assert (
        error(run(case, ("auto", device), x.cfloat(), arguments), case.expected(x, **arguments))
        < 1e-3
    )


@cases(*CORE)
def test_no_drift_in_ten_minutes(case, device):
    x = spectrogram(3, 1, 120_000)
    arguments = case.arguments(x)
    expected = case.expected(x, **arguments)[..., -2000:]
    backends = ["auto"] if case.module is torch_bf.GEVMVDR else ["auto", "torch"]
    for backend, (dtype, tolerance) in itertools.product(backends, TOLERANCE.items()):
        assert (
            error(run(case, (backend, device), x.to(dtype), arguments)[..., -2000:], expected)
            < tolerance
        )


@cases(*VARIED)
def test_weights_apply_to_and_reference_channel(case, where):
    x, other = spectrogram(2, 3, 4, 50), spectrogram(2, 1, 3, 4, 50)
    arguments = case.arguments(x)
    weights = case.expected_weights(x, **arguments)
    bf, on_device = case.build(backend=where[0]), move(arguments, where[1])
    assert error(bf.weights(x.to(where[1]), **on_device), weights) < 1e-9
    applied = run(case, where, x, {**arguments, "apply_to": other})
    assert error(applied, reference.apply_weights(weights, other.numpy())) < 1e-9
    one = run(case, where, x, arguments, reference_channel=2)
    assert error(one, reference.apply_weights(weights, x.numpy())[:, 2]) < 1e-9


@cases(*CORE)
def test_bare_equations(case, where):
    gains = torch.tensor([1, 0.1, 0.01])
    x = spectrogram(3, 4, 200) * gains[:, None, None]
    x[:2, :, ::10] = 0  # Frames on the quietest microphone alone, which the filters amplify.
    arguments = {"noise_scm": 50 * random_scm(3, 4) * gains.outer(gains)}
    bare = run(case, where, x, arguments, guard=False, loading=0)
    assert error(bare, case.expected(x, guard=False, loading=0, **arguments)) < 1e-9
    guarded = run(case, where, x, arguments, loading=0)
    assert error(guarded, case.expected(x, loading=0, **arguments)) < 1e-9
    amplified = bare.norm(dim=0) > 2**0.5 * x.norm(dim=0).to(bare.device)
    assert amplified.any()
    assert error(guarded[:, ~amplified], bare[:, ~amplified]) < 1e-12


@cases("mod-known", "mod-masked", "hybrid-known", "pmwf-scm-scm", "sdw-scm-scm")
def test_settings_per_frequency_and_per_point(case, where):
    x, beta, gamma = (
        spectrogram(2, 3, 5, 40),
        0.5 + 0.4 * torch.rand(5).double(),
        torch.rand(2, 5, 40).double(),
    )
    arguments = {**case.arguments(x), "gamma": gamma}
    expected = case.expected(x, beta=beta[:, None], **arguments)
    assert error(run(case, where, x, arguments, beta=beta, learnable=("beta",)), expected) < 1e-9
    assert error(run(case, where, x, {**arguments, "beta": beta[:, None]}), expected) < 1e-9


@pytest.mark.parametrize("source", ["known", "masked"])
def test_exact_eigenvector(source, device):
    case, x = CASES[f"gev-{source}"], spectrogram(3, 4, 30)
    arguments = case.arguments(x)
    expected = case.expected(x, iterations=None, **arguments)
    assert error(run(case, ("auto", device), x, arguments, iterations=None), expected) < 1e-9


def test_recursive_scm(where):
    x, mask = spectrogram(2, 3, 5, 40), torch.rand(5, 40).double()
    scm = torch_bf.RecursiveSCM(0.9, backend=where[0])
    expected = reference.recursive_scm(x.numpy(), 0.9, mask.numpy())
    x, mask = x.to(where[1]), mask.to(where[1])
    first, state = scm.stream(x[..., :7], None, mask[:, :7])
    rest, _ = scm.stream(x[..., 7:], state, mask[:, 7:])
    assert error(torch.cat([first, rest], dim=-3), expected) < 1e-9
    assert error(scm(x.cfloat(), mask), expected) < 1e-3


def test_tracker_through_steps_and_a_mute(where):
    level = torch.tensor([1.0, 30, 0, 0.1]).repeat_interleave(60)
    x = spectrogram(3, 4, len(level)) * level
    found = torch_bf.SpeechPresenceTracker(recovery=20, backend=where[0])(x.to(where[1]))
    for part, expected in zip(found, reference.track_presence(x.numpy(), recovery=20), strict=True):
        assert error(part, expected) < 1e-9


@cases(*VARIED)
def test_any_chunking_equals_one_call(case, where):
    x = spectrogram(2, 3, 4, 48)
    arguments = move(case.arguments(x), where[1])
    bf, x = case.build(backend=where[0]), x.to(where[1])
    whole = bf(x, **arguments)

    @given(st.lists(st.integers(0, 48), max_size=4))
    def check(cuts):
        state, parts = None, []
        for start, stop in itertools.pairwise([0, *sorted(cuts), 48]):
            y, state = bf.stream(
                x[..., start:stop], state, **in_time(arguments, slice(start, stop))
            )
            parts.append(y)
        assert error(torch.cat(parts, dim=-1), whole) < 1e-10

    check()


@cases(*VARIED)
def test_later_frames_and_other_items_change_nothing(case, where):
    x = spectrogram(2, 3, 4, 50)
    arguments, changed = case.arguments(x), x.clone()
    changed[0, 1, :, 45] = torch.nan
    changed[0, ..., 46:] *= 1e3
    before, after = run(case, where, x, arguments), run(case, where, changed, arguments)
    assert torch.equal(before[..., :45], after[..., :45])
    assert torch.equal(before[1], after[1])
    assert after.isfinite().all()
    assert not after[0, ..., 45].any()


@cases(*VARIED)
def test_lengths(case, where):
    x = spectrogram(3, 3, 4, 70)
    arguments = move(case.arguments(x), where[1])
    bf, x = case.build(backend=where[0]), x.to(where[1])
    y, state = bf.stream(x, lengths=[70, 45, 0], **arguments)
    alone, its_state = bf.stream(x[..., :45], **in_time(arguments, slice(45)))
    assert error(y[1, ..., :45], alone[1]) < 1e-10
    assert torch.allclose(state[1], its_state[1])
    assert not y[1, ..., 45:].any()
    assert not y[2].any()
