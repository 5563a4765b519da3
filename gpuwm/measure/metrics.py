"""How alike two pictures or two logos are, in figures and side by side."""

from __future__ import annotations

import math

import numpy as np
from PIL import Image, ImageDraw, ImageFont
from scipy import ndimage

AMPLIFICATION = 10
_WINDOW = 7


def psnr(a: np.ndarray, b: np.ndarray) -> float:
    """In decibels, over all channels. Equal pictures give 99."""
    error = float(np.square(a.astype(np.float32) - b).mean(dtype=np.float64))
    return min(10 * math.log10(255**2 / max(error, 1e-9)), 99.0)


def ssim(a: np.ndarray, b: np.ndarray) -> float:
    """Wang et al.'s index in uniform 7x7 windows, averaged over the channels."""
    if a.ndim == 3:
        return float(np.mean([ssim(a[..., channel], b[..., channel]) for channel in range(a.shape[2])]))
    x, y = a.astype(np.float32) - 128, b.astype(np.float32) - 128  # centred, so that float32 keeps the variances
    inner = (slice(_WINDOW // 2, -(_WINDOW // 2)),) * 2
    mean_x, mean_y, squares, product = (ndimage.uniform_filter(v, _WINDOW)[inner] for v in (x, y, x * x + y * y, x * y))
    unbiased = _WINDOW**2 / (_WINDOW**2 - 1)
    variances = unbiased * (squares - mean_x**2 - mean_y**2)
    covariance = unbiased * (product - mean_x * mean_y)
    mean_x = mean_x + 128
    mean_y = mean_y + 128
    c1 = (0.01 * 255) ** 2
    c2 = (0.03 * 255) ** 2
    brightness = (2 * mean_x * mean_y + c1) / (mean_x**2 + mean_y**2 + c1)
    return float((brightness * (2 * covariance + c2) / (variances + c2)).mean(dtype=np.float64))


def ncc(logo: np.ndarray, recovered: np.ndarray) -> float:
    """As the paper has it: the share of white pixels that came back white. An all-white answer scores 1."""
    return float((logo & recovered).sum() / max(logo.sum(), 1))


def bit_error_rate(logo: np.ndarray, recovered: np.ndarray) -> float:
    return float((logo != recovered).mean())


def amplified_difference(original: Image.Image, marked: Image.Image) -> Image.Image:
    change = np.asarray(marked).astype(np.int16) - np.asarray(original)
    return Image.fromarray((128 + AMPLIFICATION * change).clip(0, 255).astype(np.uint8))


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
