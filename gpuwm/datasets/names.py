"""What the names of files, members and columns suggest. A name alone never decides."""

from __future__ import annotations

import posixpath
import re
from functools import lru_cache

_DATA = """mask label lbl annotation annot anno ann seg segm segmentation segmap semantic semseg instance inst panoptic
gt gtfine gtcoarse groundtruth truth trimap alpha matte depth disparity disp flow occlusion occ saliency pred
prediction boundary edge contour scribble parsing parse heatmap density confidence elevation dem dsm displacement"""
_OF_COLOUR = "normal nrm"  # among grey pictures, `normal` is a class
_PICTURES = "image img photo picture rgb color colour frame texture original input"
_NOT_PIXELS = "embedding embed emb feature feat latent hash id token size shape digest logit score vector bbox box"
_WORD = re.compile(r"[A-Z]?[a-z]+|[A-Z]+(?![a-z])")
_DIGITS_ALIKE = str.maketrans("123456789", "0" * 9)
ANNOTATION_WORDS, COLOUR_ANNOTATION_WORDS, PICTURE_WORDS, NOT_PIXEL_WORDS = (
    frozenset(text.split()) for text in (_DATA, _OF_COLOUR, _PICTURES, _NOT_PIXELS)
)
_ROLE_WORDS = (
    ANNOTATION_WORDS | COLOUR_ANNOTATION_WORDS | PICTURE_WORDS | {"left", "bit", "id", "map", "fine", "coarse"}
)


@lru_cache(1024)
def words(text: str) -> frozenset[str]:
    """Split `gtFine_labelIds` and the like, and take plurals off."""
    return frozenset(_singular(word.lower()) for word in _WORD.findall(text))


def annotation_word(source: str) -> str | None:
    """Return the word by which a path suggests an annotation. The nearest part that suggests anything decides."""
    return _annotation_word(source.translate(_DIGITS_ALIKE))


@lru_cache(1024)  # files that differ only in their numbers share an entry
def _annotation_word(source: str) -> str | None:
    for part in reversed(source.split("/")):
        if found := (said := words(part)) & (ANNOTATION_WORDS | COLOUR_ANNOTATION_WORDS):
            return min(found)
        if said & PICTURE_WORDS:
            return None
    return None


def sample_of(name: str) -> str:
    """Return what `images/7.jpg`, `masks/7_mask.png` and `7.seg.png` have in common."""
    stem = posixpath.basename(name).partition(".")[0]
    if stem.isdigit():
        return stem
    return re.sub(
        r"[\W_]+", "", _WORD.sub(lambda m: "" if _singular(m[0].lower()) in _ROLE_WORDS else m[0], stem)
    ).lower()


def group_of(source: str, row: int | None = None) -> str:
    """Return a pattern, as `--skip` takes them, for a file and its like."""
    if row is not None:
        return f"{_general(source[: f'{source}/'.rfind(f'/{row}/')])}/*"
    folder, _, base = source.rpartition("/")
    stem, dot, suffix = base.rpartition(".")
    if not stem:
        return f"{_general(folder)}/{_general(base)}"
    if stem.isdigit():
        return f"{_general(folder)}/*.{_escaped(suffix)}"
    telling = [
        m[0] for m in _WORD.finditer(stem) if _singular(m[0].lower()) in ANNOTATION_WORDS | COLOUR_ANNOTATION_WORDS
    ]
    return f"{_general(folder)}/{f'*{telling[-1]}' if telling else ''}*{dot}{_escaped(suffix)}"


def exactly(source: str) -> str:
    return f"{'' if '/' in source else '/'}{_escaped(source)}"


@lru_cache(256)
def _general(path: str) -> str:
    """Shards and folders that differ only in their numbers are alike."""
    return re.sub(r"\d{2,}|(?<![a-zA-Z])\d", "*", _escaped(path))


@lru_cache(256)
def _escaped(text: str) -> str:
    return re.sub(r"[\\*?\[]|^[!#]", r"\\\g<0>", text)


def _singular(word: str) -> str:
    return word[:-3] + "y" if word.endswith("ies") else word[:-1] if word.endswith("s") and word[-2:] != "ss" else word
