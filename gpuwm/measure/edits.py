"""What happens to published pictures. Each edit takes and returns a grey or RGB image, and is repeatable."""

from __future__ import annotations

import io
from collections.abc import Callable
from functools import partial

import numpy as np
from PIL import Image, ImageDraw, ImageEnhance, ImageFilter, ImageFont, ImageOps
from scipy import ndimage

from gpuwm.backends.reference.identity import fold
from gpuwm.images.picture import saved

Edit = Callable[[Image.Image], Image.Image]
_SMOOTH = Image.Resampling.BICUBIC
_WEBP_SIDE = 16_383


def recoded(image: Image.Image, format: str, quality: int) -> Image.Image:
    fitting = fitted(image, _WEBP_SIDE)
    return Image.open(io.BytesIO(saved(fitting, format, quality=quality))).convert(image.mode)


def resized(image: Image.Image, across: float, down: float | None = None) -> Image.Image:
    size = (image.width * across, image.height * (down or across))
    return image.resize((max(round(size[0]), 1), max(round(size[1]), 1)), _SMOOTH)


def fitted(image: Image.Image, longest: int) -> Image.Image:
    return image if max(image.size) <= longest else resized(image, longest / max(image.size))


def cropped(image: Image.Image, area: float) -> Image.Image:
    """Keep a share of the area, off centre."""
    width, height = (max(round(side * area**0.5), 1) for side in image.size)
    left, top = (image.width - width) * 2 // 3, (image.height - height) * 2 // 5
    return image.crop((left, top, left + width, top + height))


def wiener(image: Image.Image) -> Image.Image:
    """The adaptive 3x3 filter, which takes the mean local variance for the noise."""

    def filtered(band: Image.Image) -> Image.Image:
        values = np.asarray(band, np.float32)
        mean = ndimage.uniform_filter(values, 3)
        variance = np.maximum(ndimage.uniform_filter(values * values, 3) - mean * mean, 1e-6)
        return _image(mean + np.maximum(1 - variance.mean() / variance, 0) * (values - mean))

    return Image.merge(image.mode, [filtered(band) for band in image.split()])


def noisy(image: Image.Image, variance: float) -> Image.Image:
    """The variance is on a scale from 0 to 1."""
    values = np.asarray(image)
    return _image(values + 255 * variance**0.5 * np.random.default_rng(0).standard_normal(values.shape, np.float32))


def captioned(image: Image.Image) -> Image.Image:
    result = image.copy()
    band = max(image.height // 6, 8)
    pen = ImageDraw.Draw(result)
    pen.rectangle((0, image.height - band, image.width, image.height), "black")
    pen.text((band // 3, image.height - band * 0.85), "Seen elsewhere", "white", ImageFont.load_default(band * 0.6))
    return result


def on_a_screen(image: Image.Image) -> Image.Image:
    """Scaled into a web page with a menu bar and a column of text."""
    page = Image.new(image.mode, (1440, 900), "white")
    shown = fitted(resized(image, 0.9), 720)
    pen = ImageDraw.Draw(page)
    font = ImageFont.load_default(17)
    pen.rectangle((0, 0, page.width, 64), "darkslategray")
    for line in range(28):
        pen.text(
            (940, 110 + 26 * line),
            f"Comment {line * 37 % 101}: {'where is this from? ' * (1 + line % 2)}",
            "black",
            font,
        )
    page.paste(shown, (157, 121))
    return page


def in_perspective(image: Image.Image, inset: float) -> Image.Image:
    """As if photographed at an angle: each corner moves inward, by up to `inset` of the sides."""
    corners = np.array([(0, 0), (1, 0), (1, 1), (0, 1)])
    moved = (
        corners + (1 - 2 * corners) * inset * np.array([(0.9, 0.2), (0.3, 0.8), (0.1, 0.6), (0.6, 0.1)])
    ) * image.size
    rows = [
        [*(each * (axis == side) for side in (0, 1) for each in (x, y, 1)), -x * to[axis], -y * to[axis]]
        for (x, y), to in zip(moved, corners * image.size, strict=True)
        for axis in (0, 1)
    ]
    factors = np.linalg.solve(rows, (corners * image.size).ravel())
    return image.transform(image.size, Image.Transform.PERSPECTIVE, factors.tolist(), _SMOOTH)


def on_clutter(image: Image.Image) -> Image.Image:
    """In strong perspective before a busy background, as in a photo of a print or a screen."""
    noise = np.random.default_rng(0).standard_normal((image.height, image.width), np.float32)
    blobs = ndimage.gaussian_filter(noise, 5)
    clutter = _image(128 + 50 * blobs / (blobs.std() + 1e-6) + 4 * noise).convert(image.mode)
    shown = in_perspective(Image.new("L", image.size, 255), 0.15)
    return Image.composite(in_perspective(image, 0.15), clutter, shown)


def bent(image: Image.Image, reach: float) -> Image.Image:
    """As a page that does not lie flat."""
    y, x = np.mgrid[: image.height, : image.width].astype(np.float32)
    places = [y + reach * np.sin(7 * x / image.width + 3 * y / image.height), x + reach * np.cos(8 * y / image.height)]
    bands = (ndimage.map_coordinates(np.asarray(band, np.float32), places, mode="nearest") for band in image.split())
    return Image.merge(image.mode, list(map(_image, bands)))


def unfolded(image: Image.Image) -> Image.Image:
    """Take out what repeats every 64 pixels, as an opponent would, with no key."""
    luma = np.asarray(image.convert("L"), np.float32)
    detail = luma - ndimage.gaussian_filter(luma, 3)
    texture = np.sqrt(ndimage.gaussian_filter(detail**2, 2)) + 2
    gain = np.sqrt(texture.clip(0, 12))
    tile = fold(detail * gain / texture**2) / (fold((gain / texture) ** 2) + 1e-9)
    change = 1.2 * gain * tile[np.arange(image.height)[:, None] % len(tile), np.arange(image.width) % len(tile)]
    return _image((np.asarray(image).T - change.T).T)


def _image(values: np.ndarray) -> Image.Image:
    return Image.fromarray(np.rint(values).clip(0, 255).astype(np.uint8))


PAPER_EDITS: dict[str, Edit] = {
    "Wiener filter 3×3": wiener,
    "Gaussian noise, variance 0.01": partial(noisy, variance=0.01),
    "rotate 2°": lambda image: image.rotate(2, _SMOOTH),
    "JPEG 75": partial(recoded, format="JPEG", quality=75),
    "halve and enlarge again": lambda image: resized(image, 0.5).resize(image.size, _SMOOTH),
    "median filter 3×3": lambda image: image.filter(ImageFilter.MedianFilter(3)),
}
EDITS: dict[str, Edit] = {
    "none": lambda image: image,
    **PAPER_EDITS,
    "JPEG 90": partial(recoded, format="JPEG", quality=90),
    "JPEG 50": partial(recoded, format="JPEG", quality=50),
    "WebP 75": partial(recoded, format="WEBP", quality=75),
    "blur, radius 1.5": lambda image: image.filter(ImageFilter.GaussianBlur(1.5)),
    "sharpen": lambda image: image.filter(ImageFilter.UnsharpMask()),
    "brighten 25 %": lambda image: ImageEnhance.Brightness(image).enhance(1.25),
    "black and white": lambda image: image.convert("L"),
    "caption": captioned,
    "shrink to 50 %": partial(resized, across=0.5),
    "enlarge to 150 %": partial(resized, across=1.5),
    "squeeze to 75 % wide": partial(resized, across=0.75, down=1.0),
    "crop to half": partial(cropped, area=0.5),
    "crop to a quarter": partial(cropped, area=0.25),
    "rotate 30°": lambda image: image.rotate(30, _SMOOTH),
    "quarter turn": lambda image: image.transpose(Image.Transpose.ROTATE_90),
    "mirror": lambda image: image.transpose(Image.Transpose.FLIP_LEFT_RIGHT),
    "screenshot": on_a_screen,
    "thumbnail, 256 pixels": lambda image: recoded(fitted(image, 256), "JPEG", 90),
    "repost: crop, shrink, JPEG 75": lambda image: recoded(fitted(resized(cropped(image, 0.8), 0.8), 1080), "JPEG", 75),
}
HARDER_EDITS: dict[str, Edit] = {
    "perspective, slight": partial(in_perspective, inset=0.05),
    "perspective, strong": partial(in_perspective, inset=0.15),
    "perspective, strong, on clutter": on_clutter,
    "perspective, strong, with the border cut off": lambda image: cropped(in_perspective(image, 0.15), 0.55),
    "shear": lambda image: image.transform(
        image.size, Image.Transform.AFFINE, (1, 0.25, -image.height / 8, 0, 1, 0), _SMOOTH
    ),
    "bend": partial(bent, reach=2.5),
    "negative": ImageOps.invert,
    "shrink to a third": partial(resized, across=1 / 3),
    "crop to a tenth": partial(cropped, area=0.1),
    "JPEG 20": partial(recoded, format="JPEG", quality=20),
    "WebP 50": partial(recoded, format="WEBP", quality=50),
    "160 pixels square": lambda image: recoded(ImageOps.fit(image, (160, 160), _SMOOTH), "JPEG", 90),
}
