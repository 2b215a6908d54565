"""Find the directions of the talkers in a recording. Azimuth is in degrees, from
the x axis toward the y axis. Elevation is toward the z axis; a flat array
cannot tell its sign.
"""

import argparse
import json
import sys
from pathlib import Path

from torch_bf.cli.options import add_array_option, add_channels_option, with_channels_joined


def run(parser: argparse.ArgumentParser, arguments: list[str]) -> None:
    add = parser.add_argument
    add(
        "inputs",
        nargs="+",
        type=Path,
        metavar="INPUT",
        help="a recording, or a file per microphone",
    )
    add_array_option(parser, "required", required=True)
    add("--sources", type=int, metavar="N", help="how many to find; default: those that stand out")
    add("--json", action="store_true", help="print JSON in place of a table")
    add(
        "-o",
        "--output",
        "--picture",
        type=Path,
        metavar="FILE",
        help="a .png of direction over time",
    )
    add_channels_option(parser)
    options = parser.parse_args(with_channels_joined(arguments))
    if options.output and options.output.suffix.lower() != ".png":
        raise ValueError(f"the picture must be a .png file, found {options.output}")

    from torch_bf.files import arrays
    from torch_bf.files.recording import Recording
    from torch_bf.files.writing import write_bytes
    from torch_bf.modules.checks import check_count
    from torch_bf.separation import locate

    check_count("sources", 1 if options.sources is None else options.sources, 1)
    positions = arrays.positions_for_directions(options.array)
    recording = Recording(options.inputs, options.channels)
    found = locate.locate(recording, positions, options.sources)
    notes = arrays.limits_of(positions, min(locate.BAND_HERTZ[1], recording.sample_rate / 2))
    notes += ["no source stands out from the noise"] * (not found)
    tells = arrays.tells_elevation(positions)
    if options.json:
        rows = [one._asdict() | {"share": round(one.share, 3)} for one in found]
        rows = rows if tells else [row | {"elevation": None} for row in rows]
        print(json.dumps({"sources": rows, "notes": notes}))
    else:
        print("Source  Azimuth  Elevation  Share of the sound")
        for number, one in enumerate(found):
            elevation = f"{one.elevation:.0f}°" if tells else "–"
            print(f"{number:>6}  {one.azimuth:>6.1f}°  {elevation:>9}  {one.share:.0%}")
        print("".join(f"Note: {note}\n" for note in notes), end="", file=sys.stderr)
    if options.output:
        write_bytes(options.output, locate.picture(recording, positions, found))
