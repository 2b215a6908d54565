"""Microphone positions, in metres: a shape's name, or a table with a row per microphone."""

import re
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from torch_bf.files.text import NUMBER, number, numbered_lines, read_text

Array = NDArray[Any]
SOUND_SPEED = 343.0
# No array for directions has all its microphones this far apart, or two this close.
WIDEST_SPACING, LEAST_SPACING = 1.0, 1e-3
_COMMENT = re.compile(r"#(?![A-Z/0]+[!?]|N/A)")  # And not a spreadsheet's error.
_AXIS = re.compile(
    r"(?:(?:pos|mic|coord|loc)[a-z]*[ _.-]*)*([xyz])(?:[ _-]*(?:pos|coord)[a-z]*)?"
    r"(?:[ _/]*[(\[]?\s*([a-z]+)\s*[)\]]?)?"
)
_UNITS = {"m": 1.0, "cm": 0.01, "mm": 0.001, "in": 0.0254, "inch": 0.0254, "inches": 0.0254}
_UNITS |= dict.fromkeys(("metres", "meters"), 1.0)
_CHANNEL = re.compile(
    r"(channel|chan|ch|mic|microphone|index|number|no|nr|id|name)[ _.#]*(no|nr|number|id|index)?\.?"
)
_SUMMARY = re.compile(r"(total|sum|mean|average|avg|centroid)s?\b.*")


def _shape(name: str) -> Array | None:
    """``shape:count:size``, where the size is a cube's edge, a diameter or a length."""
    found = re.fullmatch(r"(cube|circle|line):\s*(\d+)\s*:(.+)", name)
    if not found or not NUMBER.fullmatch(found[3].strip()):
        return None
    count, size = int(found[2]), number("the size", found[3])
    if count < 1 or size <= 0 or (found[1] == "cube" and count > 8):
        return None
    if found[1] == "cube":
        corners = np.array([0, 3, 5, 6, 1, 2, 4, 7])[:count]  # A tetrahedron comes first.
        return ((corners[:, None] >> np.arange(3) & 1) - 0.5) * size
    if found[1] == "circle":
        angles = 2 * np.pi * np.arange(count) / count
        return np.stack([np.cos(angles), np.sin(angles), 0 * angles], 1) * size / 2
    return np.outer(np.arange(count) / max(1, count - 1) - 0.5, [size, 0, 0])


def _cells(line: str) -> list[str]:
    """A comma separates cells only where nothing else does."""
    gaps = r"[;\t|]", r",\s", r"(?<=\d)\s+(?=[-+.\d])", ","
    gap = next((gap for gap in gaps if re.search(gap, line)), r"\s+")
    gap = r"\s*,\s*" if gap == r",\s" else gap
    is_quoted = re.fullmatch(r'("[^"]*"\W?)+', line)
    parts = re.findall(r'"([^"]*)"', line) if is_quoted else re.split(gap, line)
    cells = [cell.strip(' "').lower().replace("\u2212", "-") for cell in parts]
    return cells[: max((n + 1 for n, cell in enumerate(cells) if cell), default=0)]


def _columns(cells: list[str], where: str) -> list[tuple[int, float]] | None:
    """Of a header: where x, y and perhaps z are, each with its unit in metres."""
    axes = {m[1]: (n, m[2]) for n, cell in enumerate(cells) if (m := _AXIS.fullmatch(cell))}
    if not {"x", "y"} <= set(axes):
        return None
    named = [unit for _, unit in axes.values() if unit]
    if unknown := set(named) - set(_UNITS):
        raise ValueError(f"{where}: the unit must be m, cm, mm or in, found {unknown.pop()!r}")
    shared = named[0] if len(set(named)) == 1 else "m"  # One unit alone is that of all.
    return [(axes[axis][0], _UNITS[axes[axis][1] or shared]) for axis in "xyz" if axis in axes]


def _table(path: Path) -> Array:
    rows, labels = list[list[float]](), []
    columns, channel = list[tuple[int, float]](), None
    for line, text in numbered_lines(read_text(path)):
        cells, where = [] if _COMMENT.match(text) else _cells(text), f"{path}, line {line}"
        label = (cells + [""] * (1 + (channel or 0)))[channel or 0]
        if header := _columns(cells, where):
            columns = header
            channel = next((n for n, cell in enumerate(cells) if _CHANNEL.fullmatch(cell)), None)
        elif any(map(_SUMMARY.fullmatch, cells)) and not re.search(r"\d", label):
            continue
        elif cells and (rows or columns or all(map(NUMBER.fullmatch, filter(None, cells)))):
            padded = cells + [""] * max((n for n, _ in columns), default=0)
            units = [(padded[n], unit) for n, unit in columns] or [(c, 1.0) for c in cells if c]
            if len(units) not in (2, 3):
                raise ValueError(
                    f"{where}: expected x, y and perhaps z, found {len(units)} cells; "
                    "name the columns in a header if there are others"
                )
            lengths = [unit * number(f"{where}: a coordinate", cell) for cell, unit in units]
            rows.append([*lengths, 0.0][:3])
            labels.append(channel is not None and re.fullmatch(r"\D*(\d+)", label))
    if not rows:
        raise ValueError(f"{path} holds no row of x, y and perhaps z")
    if not all(labels):
        return np.array(rows)
    if len(set(order := [int(label[1]) for label in labels if label])) < len(order):
        raise ValueError(f"{path} gives one channel two rows: its channels are {order}")
    return np.array(rows)[np.argsort(order)]


def _distances(positions: Array) -> Array:
    distances = np.linalg.norm(positions[:, None] - positions, axis=-1)
    return distances + np.diag([np.inf] * len(positions))


def _check_spacing(name: str, positions: Array) -> None:
    first, second = divmod(int((distances := _distances(positions)).argmin()), len(positions))
    if (least := distances[first, second]) < LEAST_SPACING:
        raise ValueError(
            f"{name} puts microphones {first} and {second} in one place, "
            f"{positions[first].tolist()}"
        )
    if WIDEST_SPACING <= least < np.inf:
        raise ValueError(
            f"the nearest microphones of {name} are {least:g} m apart, which looks like "
            "centimetres or millimetres; give metres"
        )


def array_positions(name: str) -> Array:
    """``(channel, 3)``, around the array's centre if it is a table."""
    if (positions := _shape(name)) is not None:
        return positions
    if not Path(name).is_file():
        raise ValueError(
            "an array is cube, circle or line:COUNT:METRES, as cube:5:0.04, or a file with a row "
            f"of x, y and z for each microphone; found {name!r}"
        )
    _check_spacing(name, positions := _table(Path(name)))
    return positions - positions.mean(0)


def positions_for_directions(name: str) -> Array:
    positions = array_positions(name)
    if len(positions) < 2:
        raise ValueError(f"a direction needs at least 2 microphones, and {name} has 1")
    _check_spacing(name, positions)
    if np.ptp(positions[:, :2], axis=0).max() < LEAST_SPACING:
        raise ValueError(f"the microphones of {name} differ only in z, so they hear no azimuth")
    return positions


def line_azimuth(positions: Array) -> float | None:
    """In degrees from 0 to 180, if the microphones lie on one line as seen from above."""
    _, sizes, axes = np.linalg.svd(positions[:, :2] - positions[:, :2].mean(0))
    angle = round(float(np.degrees(np.arctan2(axes[0, 1], axes[0, 0]))), 6) % 180
    return angle if sizes[1] < 0.01 * sizes[0] else None


def tells_elevation(positions: Array) -> bool:
    """A line does not. A flat array does, but for its sign."""
    sizes = np.linalg.svd(positions - positions.mean(0))[1]
    return bool(sizes[1] >= 0.01 * sizes[0])


def limits_of(positions: Array, highest_hertz: float) -> list[str]:
    """What this array cannot tell."""
    notes, aliasing = [], SOUND_SPEED / (2 * _distances(positions).min())
    if (axis := line_azimuth(positions)) is not None:
        shape = "an upright array" if tells_elevation(positions) else "a line"
        half = f"from {axis:g}° to {axis + 180:g}°"
        notes.append(f"{shape} cannot tell its two sides apart, so directions are given {half}")
    if aliasing < highest_hertz:
        notes.append(
            f"above {aliasing:.0f} Hz the microphones are over half a wavelength apart, "
            "so other directions alias onto each one there"
        )
    return notes
