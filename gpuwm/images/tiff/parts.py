"""Accounting for a TIFF's bytes: what else in the file is large enough to be a copy of its picture."""

from __future__ import annotations

import contextlib

from PIL.TiffImagePlugin import IMAGELENGTH, IMAGEWIDTH

from gpuwm.errors import PictureError
from gpuwm.images.tiff.directory import Directory, merged

_SUB_DIRECTORIES = 330
_METADATA_DIRECTORIES = (34665, 34853, 40965)  # Exif, GPS, interoperability
_OPAQUE_TYPES = (1, 7)
_ICC, _XMP, _PHOTOSHOP_RESOURCES, _MAKER_NOTE = 34675, 700, 34377, 37500
_USUAL_SIZES = {_ICC: 1 << 23, _XMP: 1 << 30, _PHOTOSHOP_RESOURCES: 1 << 17, _MAKER_NOTE: 1 << 17}
_MOST_DIRECTORIES, _BETWEEN_PARTS = 4096, 16


def hidden_parts(first: Directory, least_bytes: int, least_side: int) -> int:
    """Count pictures in sub-directories, large opaque tags such as layers, and bytes that no directory points at."""
    data, count = first.data, 0
    waiting, covered = [(first.position, False)], [(8, 8)]
    seen: set[int] = set()
    while waiting and len(seen) < _MOST_DIRECTORIES:
        position, is_below = waiting.pop()
        if position in seen or not 0 < position < len(data):
            continue
        seen.add(position)
        with contextlib.suppress(PictureError):  # what a damaged directory points at is then unaccounted for
            directory = Directory(data, position)
            places = {tag: directory.place_of(tag) for tag in directory.entries}
            covered += [(position, directory.size), *places.values(), *directory.extents()]
            count += is_below and max(directory.value(IMAGEWIDTH), directory.value(IMAGELENGTH)) >= least_side
            count += sum(
                directory.entries[tag][1] in _OPAQUE_TYPES and size >= max(least_bytes, _USUAL_SIZES.get(tag, 0))
                for tag, (_, size) in places.items()
            )
            waiting.append((directory.next, is_below))
            waiting += [(each, True) for each in directory.values(_SUB_DIRECTORIES)]
            waiting += [(directory.value(tag), False) for tag in _METADATA_DIRECTORIES]
    spans = merged(covered, len(data))
    between = zip((end for _, end in spans), [*(start for start, _ in spans[1:]), len(data)], strict=True)
    stray = sum(end - start - data.count(0, start, end) for start, end in between if end - start > _BETWEEN_PARTS)
    return count + (stray >= least_bytes)
