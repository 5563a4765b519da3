"""The picture that `gpuwm demo` leaves."""

from __future__ import annotations

from PIL import Image, ImageDraw, ImageFont

from gpuwm.measure.metrics import AMPLIFICATION, amplified_difference

_GAP, _CAPTION = 8, 30


def side_by_side(original: Image.Image, marked: Image.Image) -> Image.Image:
    panels = {
        "original": original,
        "marked": marked,
        f"difference x {AMPLIFICATION}": amplified_difference(original, marked),
    }
    sheet = Image.new("RGB", (3 * original.width + 2 * _GAP, original.height + _CAPTION), "white")
    for index, (caption, panel) in enumerate(panels.items()):
        left = index * (original.width + _GAP)
        sheet.paste(panel, (left, _CAPTION))
        ImageDraw.Draw(sheet).text((left + 2, 3), caption, "black", ImageFont.load_default(20))
    return sheet
