"""Steering, direction spectra, beams, and the commands for a known array."""

import json
from pathlib import Path

import numpy as np
import pytest
import soundfile
import torch

from tests.commands import command, enhance, record
from tests.helpers import error, read, spectrogram
from torch_bf import Enhancer, RecursiveSCM, SteeredBeamformer, directions, metrics, presets
from torch_bf.files.arrays import array_positions
from torch_bf.reference import directions as reference

pytestmark = pytest.mark.usefixtures("in_tmp_path")
POSITIONS = torch.from_numpy(array_positions("cube:5:0.08"))
HERTZ, GRID = torch.linspace(0, 8000, 17).double(), torch.arange(0, 360, 5.0).double()


def plane_wave(azimuth, frames=60):
    steering = directions.steering_vector(POSITIONS, HERTZ, azimuth).T[..., None]
    return steering * spectrogram(17, frames) + 0.1 * spectrogram(5, 17, frames)


@pytest.mark.parametrize("points", [2**18, 1000], ids=["at once", "in pieces"])
def test_functions_match_the_reference_in_a_batch(device, points, monkeypatch):
    monkeypatch.setattr(directions, "CACHED_POINTS", points)
    x, mask = spectrogram(2, 5, 17, 30), torch.rand(2, 17, 30).double()
    array, given = (POSITIONS.to(device), HERTZ.to(device)), (x.to(device), mask.to(device))
    plain = POSITIONS.numpy(), HERTZ.numpy()
    steering = directions.steering_vector(*array, GRID.to(device), 20.0)
    expected = np.array([reference.steering_vector(*plain, float(angle), 20) for angle in GRID])
    assert error(steering, expected) < 1e-12
    assert error(directions.diffuse_coherence(*array), reference.diffuse_coherence(*plain)) < 1e-12
    item = x[1].numpy(), mask[1].numpy()
    assert error(directions.gcc_phat(*given)[1], reference.gcc_phat(*item)) < 1e-9
    assert (
        error(directions.srp_phat(steering, *given)[1], reference.srp_phat(expected, *item)) < 1e-9
    )
    found = directions.music(steering, *given, sources=2)[1]
    assert error(found, reference.music(expected, *item, 2)) < 1e-9


@pytest.mark.parametrize("kind", ["delay-and-sum", "superdirective", "mvdr"])
def test_beams_match_the_reference_and_stream(kind):
    x, plain = spectrogram(5, 17, 40), (POSITIONS.numpy(), HERTZ.numpy())
    beam, noise = SteeredBeamformer(POSITIONS, 16000, kind).double(), {}
    field = (
        np.tile(np.eye(5), (17, 1, 1))
        if kind == "delay-and-sum"
        else reference.diffuse_coherence(*plain)
    )
    if kind == "mvdr":
        noise["noise_scm"] = torch.from_numpy(field).cdouble()
    expected = reference.steered_beam(
        x.numpy(), reference.steering_vector(*plain, 70), field + 0.03 * np.eye(5)
    )
    assert error(beam(x, 70.0, **noise), expected) < 1e-6
    first, state = beam.stream(x[..., :13], None, 70.0)
    rest = beam.stream(x[..., 13:], state, 70.0)[0]
    assert error(torch.cat([first, rest], -1), beam(x, 70.0)) < 1e-9


def test_gradient_descent_finds_a_direction():
    x, azimuth = plane_wave(123.0), torch.tensor([100.0], dtype=torch.float64, requires_grad=True)
    optimizer = torch.optim.SGD([azimuth], 200)
    for _ in range(60):
        optimizer.zero_grad()
        (-directions.srp_phat(directions.steering_vector(POSITIONS, HERTZ, azimuth), x)).backward()
        optimizer.step()
    assert azimuth.item() == pytest.approx(123, abs=0.5)
    assert torch.autograd.gradcheck(
        lambda positions: SteeredBeamformer(positions, 16000)(x[..., :1], 40.0),
        POSITIONS.clone().requires_grad_(),
        fast_mode=True,
    )


def test_a_recursive_scm_follows_a_talker_who_moves():
    scms = RecursiveSCM(0.8).double()(torch.cat([plane_wave(30.0), plane_wave(200.0)], -1))
    steering = directions.steering_vector(POSITIONS, HERTZ, GRID)
    for spectrum in (directions.srp_phat, directions.music):
        path = GRID[spectrum(steering, scm=scms.transpose(0, 1)).argmax(-1)]
        assert path[[50, 110]].tolist() == [30, 200]


@pytest.mark.parametrize(
    "text",
    [
        "0,0\n0.1,0\n0,0.05\n",
        "\ufeffx;y;z\r\n0;0;1\r\n0,1;0;1\r\n0;0,05;1\r\n",
        "# mine\n0 0 0\n1e-1  0 0\n\n0 .05 0",
        "mic,y (cm),x (cm)\na,0,0\nb,0,10\nc,5,0\n",
    ],
)
def test_tables_as_people_write_them(text):
    Path("array.csv").write_text(text, encoding="utf-8", newline="")
    positions = array_positions("array.csv")
    assert np.allclose(positions - positions[0], [[0, 0, 0], [0.1, 0, 0], [0, 0.05, 0]])


@pytest.mark.parametrize(
    ("text", "words"),
    [
        ("0,0\n0.1,0\n", "2 microphones"),
        ("0,0\n10,0\n0,5\n", "centimetres"),
        ("0,0\n0.1,0\n0.1,0\n", "1 and 2 in one place"),
        ("0,0\n0.1,x\n0,0.1\n", "line 2"),
        ("0,0\n#REF!,0\n0,0.1\n", "line 2"),
    ],
)
def test_a_bad_table_is_named_with_its_cause(text, words):
    Path("array.csv").write_text(text)
    record("a.wav", channels=3)
    assert command("locate", "a.wav", "--array", "array.csv").refused(words)
    assert enhance("a.wav", "--array", "array.csv", "--toward", 0, "-o", "b.wav").refused(words)


def test_locate_finds_both_talkers_and_says_what_a_line_cannot(conversation):
    soundfile.write("m.wav", conversation.mixture[:, 48000:128000].T, 16000, "FLOAT")
    run = command("locate", "m.wav", "--array", conversation.array, "--json", "-o", "m.png")
    found = sorted(one["azimuth"] for one in json.loads(run.said.splitlines()[-1])["sources"])
    assert found == pytest.approx(sorted(conversation.azimuths), abs=3)
    assert Path("m.png").stat().st_size > 1000
    assert (
        "two sides" in command("locate", "m.wav", "--array", "line:2:0.1", "--channels", "0,3").said
    )


@pytest.mark.parametrize(("causal", "gain"), [(False, 8), (True, 2)])
def test_toward_keeps_one_talker_of_two(conversation, causal, gain):
    part = slice(48000, 128000)
    x, voice = conversation.mixture[:, part], conversation.voices[1, part]
    soundfile.write("m.wav", x.T, 16000, "FLOAT")
    azimuth = conversation.azimuths[1] + 8
    line = ["m.wav", "--array", conversation.array, "--toward", azimuth, "--reference-channel", 0]
    assert enhance(*line, *["--noise", "online"] * causal, "-o", "b.wav").status == 0
    y = read("b.wav")[0].float()
    assert metrics.si_sdr(y, voice) > metrics.si_sdr(x[0], voice) + gain
    if causal:
        preset = presets.Toward(conversation.array, azimuth, causal)
        stream = Enhancer.from_preset(preset, 16000, reference_channel=0).stream()
        assert error(torch.cat([*map(stream.push, x.split(5000, -1)), stream.flush()]), y) < 1e-3
