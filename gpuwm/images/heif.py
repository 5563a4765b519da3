"""AVIF and HEIC: the items of a HEIF file (ISO 23008-12), and the codecs of its primary picture."""

from __future__ import annotations

import io
import struct
from abc import abstractmethod
from collections.abc import Iterable
from dataclasses import dataclass, field
from types import ModuleType

import numpy as np
from PIL import AvifImagePlugin

from gpuwm.errors import PictureError, require
from gpuwm.images import limits
from gpuwm.images.embedded import ICON
from gpuwm.images.picture import PixelPicture, saved, truncated
from gpuwm.images.raster import GREY, RGB, Raster

Box = tuple[bytes, bytes]
_TRANSFORMS = (b"clap", b"irot", b"imir")  # in the order in which they apply
_OF_THE_BITSTREAM = (b"av1C", b"hvcC", b"ispe", b"pixi", b"lsel", b"a1op", b"a1lx")


@dataclass
class HeifItem:
    entry: bytes  # the body of its infe box
    content: bytes = b""
    in_idat: bool = False
    properties: list[tuple[Box, bool]] = field(default_factory=list)  # and whether each is essential

    @property
    def type_at(self) -> int:
        return 8 if self.entry[0] == 2 else 10

    @property
    def type(self) -> bytes:
        return self.entry[self.type_at : self.type_at + 4]

    def get(self, name: bytes, prefix: bytes = b"") -> bytes | None:
        return next((body for (each, body), _ in self.properties if each == name and body.startswith(prefix)), None)


class _Cursor:
    def __init__(self, body: bytes) -> None:
        self.body = body
        self.position = 0

    def take(self, size: int) -> int:
        self.position += size
        if self.position > len(self.body):
            raise truncated()
        return int.from_bytes(self.body[self.position - size : self.position], "big")


class HeifFile:
    def __init__(self, data: bytes) -> None:
        self._top = [box for box in _split(data) if box[0] != b"mdat"]
        self.is_sequence = any(name == b"moov" for name, _ in self._top)
        self._meta = _split(dict(self._top).get(b"meta", b"")[4:])
        meta = dict(self._meta)
        if not {b"pitm", b"iinf", b"iloc", b"iprp"} <= meta.keys():
            raise PictureError(
                "it holds no still picture" if self._meta or self.is_sequence else "the file is truncated"
            )
        entries = [body for _, body in _split(meta[b"iinf"][8 if meta[b"iinf"][0] else 6 :])]
        limits.check_frames(len(entries))
        self.items = {int.from_bytes(body[4 : 6 if body[0] == 2 else 8], "big"): HeifItem(body) for body in entries}
        self._primary = int.from_bytes(meta[b"pitm"][4:], "big")
        self._references = _read_references(meta.get(b"iref", bytes(4)))
        self._read_contents(_Cursor(meta[b"iloc"]), data, meta.get(b"idat", b""))
        self._read_properties(_split(meta[b"iprp"]))

    @property
    def primary(self) -> HeifItem:
        return self.items[self._primary]

    @property
    def coded(self) -> HeifItem:
        """The item whose properties tell how the primary is coded: itself, or its first tile."""
        return self.items[self._tiles()[0]] if self._tiles() else self.primary

    def exchange_primary(self, fresh: HeifItem, cropped: bool) -> None:
        """Put a coded item in the primary's place. If `cropped`, its pixels have had the old crop already."""
        old = self.primary
        tiles = self._tiles()
        colour, fresh_colour = (item.get(b"colr", b"nclx") for item in (old, fresh))
        colour = colour or self.coded.get(b"colr", b"nclx")
        replaced = _OF_THE_BITSTREAM + ((b"clap",) if cropped else ())
        properties = [each for each in fresh.properties if each[0][0] in replaced]
        properties += [each for each in old.properties if each[0][0] not in replaced and each[0][1] != colour]
        profiles = [each for each in self.coded.properties if each[0][0] == b"colr" and each[0][1][:4] != b"nclx"]
        if not any(name == b"colr" for (name, _), _ in properties):  # a grid may leave its profile to its tiles
            properties += profiles
        if fresh_colour:  # primaries and transfer describe the picture; matrix and range, the new bitstream
            properties.append(((b"colr", (colour or fresh_colour)[:8] + fresh_colour[8:]), False))
        properties.sort(key=lambda each: _TRANSFORMS.index(each[0][0]) if each[0][0] in _TRANSFORMS else -1)
        entry = old.entry[: old.type_at] + fresh.type + old.entry[old.type_at + 4 :]
        self.items[self._primary] = HeifItem(entry, fresh.content, False, properties)

        self._references = [each for each in self._references if each[:2] != (b"dimg", self._primary)]
        unused = set(tiles) - {target for kind, _, targets in self._references if kind == b"dimg" for target in targets}
        thumbnails = [origin for kind, origin, _ in self._references if kind == b"thmb" and origin in self.items]
        unused |= {
            each
            for each in thumbnails
            if max(struct.unpack(">4x2I", self.items[each].get(b"ispe") or bytes(12))) > ICON
        }
        self.items = {number: item for number, item in self.items.items() if number not in unused}
        references = [
            (kind, origin, [t for t in targets if t not in unused]) for kind, origin, targets in self._references
        ]
        self._references = [each for each in references if each[1] not in unused and each[2]]

    def encode(self) -> bytes:
        before = [box for box in self._top if box[0] == b"ftyp"]
        after = [box for box in self._top if box[0] not in (b"ftyp", b"meta")]
        start = len(_join([*before, self._meta_box(0), (b"mdat", b"")]))
        media = b"".join(item.content for item in self.items.values() if not item.in_idat)
        return _join([*before, self._meta_box(start), (b"mdat", media), *after])

    def _tiles(self) -> list[int]:
        return next((each[2] for each in self._references if each[:2] == (b"dimg", self._primary)), [])

    def _read_contents(self, cursor: _Cursor, data: bytes, idat: bytes) -> None:
        version = cursor.take(4) >> 24
        sizes = cursor.take(2)
        offset_size = sizes >> 12
        length_size = sizes >> 8 & 15
        base_size = sizes >> 4 & 15
        index_size = sizes & 15 if version else 0
        id_size = 4 if version == 2 else 2
        total = 0
        for _ in range(cursor.take(id_size)):
            item = self.items.get(cursor.take(id_size), HeifItem(b""))
            method = cursor.take(2) & 15 if version else 0
            external = cursor.take(2)
            base = cursor.take(base_size)
            if method > 1 or external:
                raise PictureError("its items are stored in a way that is not supported")
            item.in_idat = method == 1
            store = idat if method else data
            pieces = []
            for _ in range(cursor.take(2)):
                _ = cursor.take(index_size)
                start = base + cursor.take(offset_size)
                length = cursor.take(length_size)
                pieces.append(store[start : start + length] if length else store[start:])
                total += len(pieces[-1]) + 1
                if start + length > len(store) or total > 8 * len(data):
                    raise truncated()
            item.content = b"".join(pieces)

    def _read_properties(self, boxes: list[Box]) -> None:
        properties = _split(dict(boxes)[b"ipco"])
        for cursor in (_Cursor(body) for name, body in boxes if name == b"ipma"):
            header = cursor.take(4)
            size = 2 if header & 1 else 1
            for _ in range(cursor.take(4)):
                item = self.items.get(cursor.take(4 if header >> 24 else 2), HeifItem(b""))
                for _ in range(cursor.take(1)):
                    essential, index = divmod(cursor.take(size), 1 << (8 * size - 1))
                    if index:
                        item.properties.append((properties[index - 1], bool(essential)))

    def _meta_box(self, media_at: int) -> Box:
        wide = max(self.items) > 0xFFFF
        id_size = 4 if wide else 2
        version = _number(wide << 24, 4)
        properties = list(dict.fromkeys(box for item in self.items.values() for box, _ in item.properties))
        located = []
        associated = []
        ends = [media_at, 0]
        for number, item in sorted(self.items.items()):
            if item.properties:
                indices = (essential << 15 | properties.index(box) + 1 for box, essential in item.properties)
                associated.append(_number(number, id_size) + bytes([len(item.properties)]) + _numbers(indices, 2))
        for number, item in self.items.items():
            extent = _number(1, 2) + _numbers([ends[item.in_idat], len(item.content)], 4) if item.content else bytes(2)
            located.append(_number(number, id_size) + _numbers([item.in_idat, 0], 2) + extent)
            ends[item.in_idat] += len(item.content)
        references = [
            (kind, _number(origin, id_size) + _number(len(targets), 2) + _numbers(targets, id_size))
            for kind, origin, targets in self._references
        ]
        associations = _numbers([wide << 24 | 1, len(associated)], 4) + b"".join(associated)
        bodies = {
            b"iloc": bytes([1 + wide, 0, 0, 0, 0x44, 0]) + _number(len(located), id_size) + b"".join(located),
            b"iinf": version
            + _number(len(self.items), id_size)
            + _join([(b"infe", i.entry) for i in self.items.values()]),
            b"iref": version + _join(references) if references else b"",
            b"iprp": _join([(b"ipco", _join(properties)), (b"ipma", associations)]),
            b"idat": b"".join(item.content for item in self.items.values() if item.in_idat),
        }
        return b"meta", bytes(4) + _join([(name, new) for name, body in self._meta if (new := bodies.get(name, body))])


def _read_references(body: bytes) -> list[tuple[bytes, int, list[int]]]:
    size = 4 if body[0] else 2
    references = []
    for kind, reference in _split(body[4:]):
        cursor = _Cursor(reference)
        references.append((kind, cursor.take(size), [cursor.take(size) for _ in range(cursor.take(2))]))
    return references


def _split(data: bytes) -> list[Box]:
    boxes = []
    cursor = _Cursor(data)
    while (start := cursor.position) + 8 <= len(data):
        size = cursor.take(4)
        name = _number(cursor.take(4), 4)
        end = start + (cursor.take(8) if size == 1 else size or len(data) - start)
        if not cursor.position <= end <= len(data):  # items that lay in what is missing are noticed later
            break
        boxes.append((name, b"" if name == b"mdat" else data[cursor.position : end]))
        cursor.position = end
    return boxes


def _join(boxes: list[Box]) -> bytes:
    return b"".join(_number(8 + len(body), 4) + name + body for name, body in boxes)


def _number(value: int, size: int) -> bytes:
    return int(value).to_bytes(size, "big")


def _numbers(values: Iterable[int], size: int) -> bytes:
    return b"".join(_number(value, size) for value in values)


_MONOCHROME, _IDENTITY_MATRIX, _BT601 = 400, 0, 6


class _Heif(PixelPicture):
    configuration: bytes  # the name of the property that describes the bitstream
    shows_transformed: bool  # whether the decoder applies crop, rotation and mirroring

    def __init__(self, data: bytes) -> None:
        self._container = container = HeifFile(data)
        size = container.primary.get(b"ispe")
        configuration = container.coded.get(self.configuration)
        if size is None or configuration is None or container.primary.type in (b"iden", b"iovl"):
            raise PictureError("its primary picture is derived, or coded in a way that is not supported")
        width, height = struct.unpack_from(">II", size, 4)
        super().__init__(data, (height, width), 2 if container.is_sequence else 1)
        self._depth, self._chroma = self._sampling(configuration)
        colour = container.primary.get(b"colr", b"nclx") or container.coded.get(b"colr", b"nclx")
        self._primaries, self._transfer, self._matrix = (
            struct.unpack_from(">3H", colour, 4) if colour else (2, 2, _BT601)
        )
        self.lossy = True  # even a lossless file is read back, since its container was rebuilt
        self._lossless = self._matrix == _IDENTITY_MATRIX and self._chroma == 444
        if self._lossless:
            self.qualities = (100,)

    @abstractmethod
    def _sampling(self, configuration: bytes) -> tuple[int, int]:
        """Return the bit depth, and the subsampling as 400, 420, 422 or 444."""

    @abstractmethod
    def _coded(self, colours: np.ndarray, quality: int) -> bytes:
        """Return a file that holds just these colours."""

    def load(self, out: np.ndarray, effort: int) -> None:
        if self._container.is_sequence:
            raise PictureError(f"{self.format.upper()} animations are not supported")
        super().load(out, effort)

    def _encode(self, raster: Raster, quality: int) -> bytes:
        colours = raster.samples[..., : GREY if self._chroma == _MONOCHROME else RGB]
        fresh = HeifFile(self._coded(colours, quality)).primary
        if fresh.get(self.configuration) is None:
            raise PictureError("the encoder split the picture into tiles, which is not supported; try --format png")
        container = HeifFile(self.data)
        container.exchange_primary(fresh, cropped=self.shows_transformed)
        return container.encode()


class Avif(_Heif):
    format = "avif"
    configuration = b"av1C"
    shows_transformed = False
    qualities = (75, 85, 92, 98)

    def decode(self) -> Raster:
        if self._depth == 8:
            return Raster.of(AvifImagePlugin.AvifImageFile(io.BytesIO(self.data)))
        samples = np.atleast_3d(self._deep_codec().avif_decode(self.data, index=0, numthreads=1))
        return Raster(samples << (16 - self._depth), RGB if samples.shape[2] > 2 else GREY, whole_range=True)

    def _sampling(self, configuration: bytes) -> tuple[int, int]:
        flags = configuration[2]
        depth = 12 if flags & 0x20 else 10 if flags & 0x40 else 8
        return depth, _MONOCHROME if flags & 0x10 else 420 if flags & 0x04 else 422 if flags & 0x08 else 444

    def _coded(self, colours: np.ndarray, quality: int) -> bytes:
        if self._depth == 8 and not self._lossless:
            image = Raster(colours, colours.shape[2]).image()
            sampling = ":".join(str(self._chroma))
            return saved(image, "AVIF", quality=quality, subsampling=sampling, max_threads=1, speed=8)
        return self._deep_codec().avif_encode(
            np.ascontiguousarray(colours >> (8 * colours.itemsize - self._depth)),
            level=quality,
            speed=8,
            bitspersample=self._depth,
            pixelformat=f"yuv{self._chroma}",
            numthreads=1,
        )

    def _deep_codec(self) -> ModuleType:
        return require("imagecodecs", "formats", "AVIF that is lossless or has over 8 bits", for_one_picture=True)


class Heic(_Heif):
    format = "heic"
    configuration = b"hvcC"
    shows_transformed = True
    qualities = (55, 65, 75, 90)

    def __init__(self, data: bytes) -> None:
        super().__init__(data)
        self._library = require("pillow_heif", "formats", "HEIC", for_one_picture=True)
        self.file = self._library.open_heif(io.BytesIO(data), convert_hdr_to_8bit=False)
        self.shape = self.file.size[::-1]
        self.frames = len(self.file)

    def decode(self) -> Raster:
        file = self._library.open_heif(io.BytesIO(self.data), convert_hdr_to_8bit=False)
        samples = np.atleast_3d(np.array(file))
        return Raster(samples, RGB if samples.shape[2] > 2 else GREY, whole_range=True)

    def _sampling(self, configuration: bytes) -> tuple[int, int]:
        return 8 + (configuration[17] & 7), (_MONOCHROME, 420, 422, 444)[configuration[16] & 3]

    def _coded(self, colours: np.ndarray, quality: int) -> bytes:
        for (name, body), _ in reversed(self._container.primary.properties):
            if name == b"irot":
                colours = np.rot90(colours, -(body[0] & 3))
            elif name == b"imir":
                colours = np.flip(colours, body[0] & 1)
        mode = ("L" if colours.shape[2] == GREY else "RGB") + (";16" if colours.itemsize == 2 else "")
        file = self._library.from_bytes(mode, colours.shape[1::-1], colours.tobytes())
        buffer = io.BytesIO()
        options = self._library.options  # the only way to choose between 10 and 12 bits
        before = options.SAVE_HDR_TO_12_BIT
        options.SAVE_HDR_TO_12_BIT = self._depth > 10
        try:
            file.save(
                buffer,
                quality=-1 if self._lossless else quality,
                chroma=420 if self._chroma == _MONOCHROME else self._chroma,
                color_primaries=self._primaries,
                transfer_characteristics=self._transfer,
                matrix_coefficients=_IDENTITY_MATRIX if self._lossless else _BT601,
                full_range_flag=1,
                enc_params={"preset": "fast"},
            )
        finally:
            options.SAVE_HDR_TO_12_BIT = before
        return buffer.getvalue()
