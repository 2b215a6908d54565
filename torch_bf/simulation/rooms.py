"""Impulse responses from several sources to an array: simulated, modelled or measured."""

from pathlib import Path
from typing import NamedTuple

import numpy as np

from torch_bf.files.arrays import Array, array_positions
from torch_bf.files.folders import audio_files
from torch_bf.files.recording import Recording
from torch_bf.simulation import acoustics
from torch_bf.simulation.speech import resample

HIGHEST_ORDER = 50
WALL_CLEARANCE = 0.3


class Room(NamedTuple):
    name: str
    microphones: Array  # (channel, 3), around the array's centre
    responses: list[Array]
    azimuths: list[float]  # Degrees; empty where unknown.
    t60: float  # Measured on the first response.


def _directions(rng: np.random.Generator, count: int) -> tuple[list[float], Array]:
    """The first two sources face each other across the array; the rest fill the gaps."""
    azimuths = (rng.uniform(0, 360) + np.array([0, 180, 90, 270, 45, 225, 135, 315][:count])) % 360
    angles = np.radians(azimuths)
    return azimuths.round(1).tolist(), np.stack([np.cos(angles), np.sin(angles), 0 * angles], 1)


def simulated_room(
    rng: np.random.Generator,
    array: str,
    t60: float,
    distance: float,
    sources: int,
    sample_rate: int,
) -> Room:
    """A shoebox by the image method, its absorption adjusted until the T60 measures as asked."""
    import pyroomacoustics

    pyroomacoustics.constants.set("num_threads", 1)  # The order of its sums depends on the count.
    microphones = array_positions(array)
    reach = distance + WALL_CLEARANCE
    size = np.maximum(rng.uniform([5, 4, 2.6], [8, 6, 3.2]), [2 * reach + 0.5, 2 * reach + 0.5, 0])
    centre = rng.uniform([reach, reach, 1.1], [size[0] - reach, size[1] - reach, 1.5])
    azimuths, directions = _directions(rng, sources)
    places = centre + distance * directions
    absorption, order = pyroomacoustics.inverse_sabine(t60, size)

    def respond(place: Array, positions: Array) -> Array:
        material = pyroomacoustics.Material(absorption)
        most = min(order, HIGHEST_ORDER)
        room = pyroomacoustics.ShoeBox(size, sample_rate, materials=material, max_order=most)
        room.add_source(place).add_microphone_array((centre + positions).T).compute_rir()
        length = min(round(1.2 * t60 * sample_rate), *(len(row[0]) for row in room.rir))
        return np.array([row[0][:length] for row in room.rir], np.float32)

    for _ in range(5):
        error = acoustics.reverberation_time(respond(places[0], microphones[:1]), sample_rate) / t60
        if abs(error - 1) < 0.02:
            break
        absorption = 1 - (1 - absorption) ** error
    responses = [respond(place, microphones) for place in places]
    t60 = acoustics.reverberation_time(responses[0], sample_rate)
    return Room(array, microphones, responses, azimuths, t60)


def modelled_room(
    rng: np.random.Generator, array: str, t60: float, sources: int, sample_rate: int
) -> Room:
    """A plane wave and a decaying diffuse tail 6 dB weaker, which needs no room simulator."""
    microphones, length = array_positions(array), round(t60 * sample_rate)
    azimuths, directions = _directions(rng, sources)
    time, responses = np.arange(length) / sample_rate, []
    for direction in directions:
        delays = 0.003 - microphones @ direction / acoustics.SOUND_SPEED
        noise = rng.standard_normal((len(delays), length))
        tail = acoustics.diffuse(noise, microphones, sample_rate)
        tail = acoustics.with_unit_power(tail * 10 ** (-3 * time / t60) * (time > 0.008))
        responses.append(np.sinc((time - delays[:, None]) * sample_rate) + tail / 2 / length**0.5)
    t60 = acoustics.reverberation_time(responses[0], sample_rate)
    return Room(array, microphones, responses, azimuths, t60)


def measured_room(
    rng: np.random.Generator, folder: Path, array: str, index: int, sample_rate: int
) -> Room:
    """Files are one room if their names agree up to the second ``_``. Each is one source."""
    groups: dict[str, list[Path]] = {}
    for path in audio_files(folder):
        groups.setdefault("_".join(path.stem.split("_")[:-1][:2]), []).append(path)
    if not groups:
        raise ValueError(f"{folder} holds no impulse responses")
    name = sorted(groups)[index % len(groups)]
    microphones, responses = array_positions(array), []
    for order in rng.permutation(len(groups[name])):
        recording = Recording(groups[name][order])
        if recording.channels != len(microphones):
            raise ValueError(
                f"{recording} has {recording.channels} channels, but the array {array} "
                f"has {len(microphones)}"
            )
        response = resample(recording.read(), recording.sample_rate, sample_rate)
        peak = int(np.abs(response).max(0).argmax())
        responses.append(response[:, max(0, peak - sample_rate // 200) :])
    t60 = acoustics.reverberation_time(responses[0], sample_rate)
    return Room(name, microphones, responses, [], t60)
