"""A picture of who spoke when."""

import io
from typing import Any

from anyascii import anyascii

from torch_bf.files.turns import Turn


def _fonts_for(text: str) -> tuple[list[str], dict[int, str]]:
    """Installed fonts that have the text's glyphs, and Latin letters for those that none has."""
    from matplotlib import font_manager

    missing, families = {*map(ord, text)}, list[str]()
    fonts = font_manager.fontManager.ttflist
    for font in sorted(fonts, key=lambda font: (font.name != "DejaVu Sans", font.name)):
        is_plain = font.style == "normal" and font.weight == 400 and "Last Resort" not in font.name
        glyphs = font_manager.get_font(font.fname).get_charmap() if missing and is_plain else {}
        if found := missing & glyphs.keys():
            missing, families = missing - found, [*families, font.name]
    return families, {code: anyascii(chr(code)) or "?" for code in missing}


def picture(title: str, turns: list[Turn], seconds: float) -> bytes:
    """As PNG. Names are drawn as text, never as mathematics."""
    from matplotlib.figure import Figure

    speakers = list(dict.fromkeys(turn.speaker for turn in turns))
    height = 1.2 + 0.4 * min(40, max(1, len(speakers)))
    figure = Figure(figsize=(10, height), layout="constrained")
    axis = figure.subplots()
    labels = []
    for row, speaker in enumerate(speakers):
        spans = [(turn.start, turn.end - turn.start) for turn in turns if turn.speaker == speaker]
        axis.broken_barh(spans, (row - 0.35, 0.7), color=f"C{row}")
        labels.append(f"{speaker[:12]} ({sum(length for _, length in spans):.0f} s)")
    title = title.encode(errors="replace").decode() + ("" if turns else ": no speech was found")
    families, stand_ins = _fonts_for(" ".join([title, *labels, " "]))
    style: dict[str, Any] = {"parse_math": False, "family": families}
    axis.set_yticks(range(len(speakers)), [label.translate(stand_ins) for label in labels], **style)
    axis.set(xlim=(0, seconds), ylim=(max(1, len(speakers)) - 0.5, -0.5), xlabel="Time (s)")
    axis.set_title(title.translate(stand_ins), fontsize=10, **style)
    buffer = io.BytesIO()
    figure.savefig(buffer, format="png")
    return buffer.getvalue()
