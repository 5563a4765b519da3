"""The commonest JPEG, whose headers the native library reads for a whole batch at once."""

from __future__ import annotations

from collections.abc import Sequence

from gpuwm.backends.jpeg import JpegHeader, JpegLibrary
from gpuwm.images import limits
from gpuwm.images.jpeg import coefficients
from gpuwm.images.jpeg.coefficients import CoefficientJpeg
from gpuwm.images.jpeg.markers import SHORT_METADATA, is_busy
from gpuwm.images.picture import Picture


def baseline_headers(files: Sequence[bytes]) -> list[JpegHeader | None]:
    library = coefficients.library()
    return [None] * len(files) if isinstance(library, str) else library.read_headers(files)


class BaselineJpeg(CoefficientJpeg):
    """It answers from `header` where it can, so that an ordinary file's segments are never walked in Python."""

    end = 0  # of the picture in the file, once a batch has decoded it

    def __init__(self, data: bytes, header: JpegHeader) -> None:
        library = coefficients.library()
        assert isinstance(library, JpegLibrary)
        limits.check_bytes(len(data))
        Picture.__init__(self, data, (header.height, header.width))
        self.header, self._native = header, library.loaded

    def coarsest_step(self, carriers: int) -> int:
        return self.header.coarsest_steps[carriers]

    def is_plainly_a_photo(self) -> bool:
        scan_bytes = len(self.data) - self.header.scan_start
        return is_busy(scan_bytes, self.shape, self.header.step_sum) or super().is_plainly_a_photo()

    def extras(self) -> list[bytes]:
        if not self.end:
            return super().extras()
        if self.header.longest_metadata <= SHORT_METADATA:
            return [self.data[self.end :]]
        self.markers.end = self.end
        return super().extras()

    def around(self, scan: memoryview) -> bytes:
        """Return new tables and a new scan with this file's metadata and trailer."""
        if self.header.metadata_end:
            return b"".join([self.data[: self.header.metadata_end], scan, self.data[self.end :]])
        self.markers.end = self.end
        return self.markers.around(b"\xff\xd8" + scan)
