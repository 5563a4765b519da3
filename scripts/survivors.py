"""Draw docs/survivors.jpg: one marked photo after edits that its ID outlasts. The photo is Rachel Michetti's (CC0)."""

from pathlib import Path

import skimage.data
from PIL import Image, ImageDraw, ImageFont, ImageOps

from gpuwm import Key, Watermarker
from gpuwm.measure.edits import EDITS, HARDER_EDITS

SHOWN = (
    "crop to a quarter",
    "thumbnail",
    "rotate 30",
    "screenshot",
    "Gaussian",
    "JPEG 20",
    "perspective, strong",
    "blur",
)
WIDTH, HEIGHT, CAPTION = 240, 160, 26

marker = Watermarker(Key.public())
marked = marker.embed(Image.fromarray(skimage.data.coffee()))
sheet = Image.new("RGB", (4 * WIDTH, 2 * (HEIGHT + CAPTION)), "white")
for place, start in enumerate(SHOWN):
    name, edit = next(each for each in (EDITS | HARDER_EDITS).items() if each[0].startswith(start))
    leak = edit(marked)
    assert marker.extract(leak).id == marker.id_for(), name
    left = place % 4 * WIDTH
    top = place // 4 * (HEIGHT + CAPTION)
    sheet.paste(ImageOps.pad(leak, (WIDTH - 6, HEIGHT), color="white"), (left + 3, top))
    middle = (left + WIDTH // 2, top + HEIGHT + CAPTION // 2)
    ImageDraw.Draw(sheet).text(middle, name, "black", ImageFont.load_default(14), anchor="mm")
sheet.save(Path(__file__).parents[1] / "docs/survivors.jpg", quality=85)
