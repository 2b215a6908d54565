"""A picture of who spoke when."""

import io

from torch_bf.files.turns import Turn


def picture(title: str, turns: list[Turn], seconds: float) -> bytes:
    """As PNG. Names are drawn as text, never as mathematics."""
    from matplotlib.figure import Figure

    speakers = list(dict.fromkeys(turn.speaker for turn in turns))
    figure = Figure(figsize=(10, 1.2 + 0.4 * min(40, max(1, len(speakers)))))
    axis = figure.add_axes(
        (0.16, 0.55 / figure.get_figheight(), 0.81, 1 - 0.95 / figure.get_figheight())
    )
    labels = []
    for row, speaker in enumerate(speakers):
        spans = [(turn.start, turn.end - turn.start) for turn in turns if turn.speaker == speaker]
        axis.broken_barh(spans, (row - 0.35, 0.7), color=f"C{row}")
        labels.append(f"{speaker[:12]} ({sum(length for _, length in spans):.0f} s)")
    axis.set_yticks(range(len(speakers)), labels, parse_math=False)
    axis.set(xlim=(0, seconds), ylim=(max(1, len(speakers)) - 0.5, -0.5), xlabel="Time (s)")
    title = title.encode(errors="replace").decode() + ("" if turns else ": no speech was found")
    axis.set_title(title, parse_math=False, fontsize=10)
    buffer = io.BytesIO()
    figure.savefig(buffer, format="png")
    return buffer.getvalue()
