"""HDF5, through h5py. A dataset of numbers reads as an .npy, and one of encoded pictures as a column of a table.

The file is built anew from what it shows, since the bytes of deleted datasets stay in the old one.
"""

from __future__ import annotations

import io
import math
import os
import shutil
import tempfile
import weakref
from collections.abc import Iterator
from contextlib import AbstractContextManager
from dataclasses import dataclass, field
from typing import IO, Any

import h5py
import numpy as np

from gpuwm.datasets.blobs import CHUNK, Blob, Held, RangeFile, Spool, temporary_disk
from gpuwm.datasets.containers.base import (
    Allowance,
    Container,
    Member,
    NotOpened,
    Replacement,
    Writer,
    damage_explained,
)
from gpuwm.datasets.containers.npy import read_header
from gpuwm.errors import describe
from gpuwm.images import sniff

_ATTRIBUTES = ".attributes"  # a member of its own, so that they are searched for pictures and keys as any file is
_SLAB_BYTES = 4 * CHUNK
_ERRORS = (OSError, KeyError, ValueError, RuntimeError, TypeError)  # what h5py makes of the library's
_MOST_CAMERAS = 16  # whose lengths one dataset gives


@dataclass(slots=True, eq=False)
class _Encoded(Member):
    dataset: str = field(kw_only=True)


class Hdf5(Container):
    holds_files = False
    holds_arrays = True

    def __init__(self, blob: Blob, allowance: Allowance) -> None:
        super().__init__(blob, allowance)
        source = blob.open()
        with _explained():
            self.file = h5py.File(source, "r")
            weakref.finalize(self, lambda file: (file.close(), source.close()), self.file)
            self.items = [("", self.file)]  # each once, however many names it has; no soft or external link is followed
            self.file.visititems(lambda name, item: self.items.append((name, item)))
        allowance.check(sum(item.nbytes for _, item in self.items if isinstance(item, h5py.Dataset) and item.size))

    def members(self) -> Iterator[Member]:
        attributes = Spool()
        for name, item in self.items:
            with _explained():
                for key in item.attrs:
                    _spell_out(item.attrs[key], attributes.file)
                if isinstance(item, h5py.Dataset) and item.size:
                    yield from self._members_of(os.fsdecode(name), item)
        yield Member(_ATTRIBUTES, attributes)

    def writer(self, target: IO[bytes]) -> _Hdf5Writer:
        return _Hdf5Writer(target, self)

    def _members_of(self, name: str, dataset: Any) -> Iterator[Member]:
        if dataset.is_virtual or dataset.external:  # never followed: it could name any file of this machine
            yield Member(name, Spool(), unopened="a dataset that lies in other files")
            return
        filters = dataset.id.get_create_plist()
        if not all(h5py.h5z.filter_avail(filters.get_filter(at)[0]) for at in range(filters.get_nfilters())):
            raise NotOpened(f"its dataset {name} is packed by a filter that h5py lacks")
        if _holds_encoded(dataset):
            for row, value in enumerate(_values_of(dataset)):
                yield _Encoded(f"{name}/{row}", Held(_unpadded(value)), row=row, dataset=name)
        elif dataset.shape and dataset.dtype.kind in "uifb":
            yield Member(name, _AsNpy(self, dataset))
        else:
            spelt = Spool()
            for slab in _slabs(dataset):
                _spell_out(dataset[slab], spelt.file)
            yield Member(name, spelt)


class _AsNpy(Blob):
    def __init__(self, container: Hdf5, dataset: Any) -> None:
        self._container = container  # which keeps the file open
        self._dataset = dataset
        header = io.BytesIO()
        np.lib.format.write_array_header_1_0(
            header, {"descr": dataset.dtype.str, "fortran_order": False, "shape": dataset.shape}
        )
        self._header = header.getvalue()
        self.size = len(self._header) + dataset.nbytes
        self._last_slab = -1, b""

    def open(self) -> IO[bytes]:
        return io.BufferedReader(RangeFile(self._read_at, self.size))

    def _read_at(self, position: int, count: int) -> bytes:
        if position < len(self._header) or not count:
            return self._header[position : position + count]
        rows = _slab_rows(self._dataset)
        number, start = divmod(position - len(self._header), rows * self._dataset.nbytes // len(self._dataset))
        known, data = self._last_slab
        if known != number:
            with _explained():
                data = self._dataset[number * rows : (number + 1) * rows].tobytes()
            self._last_slab = number, data
        return data[start : start + count]


class _Hdf5Writer(Writer[Member]):
    has_fixed_layout = False

    def __init__(self, target: IO[bytes], source: Hdf5) -> None:
        self._target = target
        self._source = source
        self._new = Spool()
        self._arrays: dict[str, tuple[int, int]] = {}  # by dataset: where its new values lie in the spool
        self._encoded: dict[str, list[tuple[int, int]]] = {}  # the same for each row
        self._old_sizes: dict[str, list[int]] = {}
        self._has_changed: set[str] = set()
        self._paths: dict[object, str] = {}  # in the new file, by each object's number in the source
        self._names = {_number(item): os.fsdecode(name) for name, item in source.items}  # as members have them

    def add(self, member: Member, replacement: Replacement | None) -> None:
        blob = replacement and replacement.blob
        place = self._new.size, blob.size if blob else 0
        if isinstance(member, _Encoded):
            self._encoded.setdefault(member.dataset, []).append(place)
            self._old_sizes.setdefault(member.dataset, []).append(member.size)
            if blob is not member.blob:
                self._has_changed.add(member.dataset)
        elif blob is member.blob:
            return
        elif blob and isinstance(member.blob, _AsNpy):
            self._arrays[member.name] = place
        else:
            raise NotOpened(f"it is an HDF5 file, and {member.name} cannot be taken out of it or changed")
        if blob:
            blob.copy_to(self._new.file)

    def finish(self) -> None:
        if not (self._arrays or self._has_changed):
            return
        old = self._source.file
        superblock = old.id.get_create_plist().get_version()[0]
        version = "earliest" if superblock < 2 else "v108" if superblock == 2 else "v110"
        with temporary_disk(), tempfile.TemporaryFile(buffering=0) as temporary:
            spare = _Unfailing(temporary)
            try:
                how = {
                    "libver": (version, "latest"),
                    "userblock_size": old.userblock_size,
                    "track_order": _is_ordered(old["/"]),
                }
                with h5py.File(spare, "w", **how) as new:
                    self._paths[_number(old["/"])] = "/"
                    self._copy_links(old, new)
                    for name, item in self._source.items:
                        self._fill(item, new[name or "/"], new)
            except _ERRORS as error:
                if not spare.error:
                    raise NotOpened(f"it is an HDF5 file that cannot be built again ({describe(error)})") from None
            if spare.error:
                raise spare.error
            with self._source.blob.open() as file:
                self._target.write(file.read(old.userblock_size))
            temporary.seek(old.userblock_size)
            shutil.copyfileobj(temporary, self._target, CHUNK)

    def _copy_links(self, old: Any, new: Any) -> None:
        for name in old:
            if not isinstance(link := old.get(name, getlink=True), h5py.HardLink):
                new[name] = link
                continue
            item = old[name]
            if known := self._paths.get(_number(item)):
                new[name] = new[known]
                continue
            self._paths[_number(item)] = item.name
            if isinstance(item, h5py.Group):
                self._copy_links(item, new.create_group(name, track_order=_is_ordered(item)))
            elif isinstance(item, h5py.Dataset) and self._is_written_anew(item):
                self._create(item, new, os.fsencode(name))
            else:
                new.copy(item, name, without_attrs=True)

    def _name_of(self, dataset: Any) -> str:
        return self._names[_number(dataset)]

    def _is_written_anew(self, dataset: Any) -> bool:
        name = self._name_of(dataset)
        has_references = dataset.size and dataset.id.get_type().detect_class(h5py.h5t.REFERENCE)
        return (
            name in self._arrays
            or name in self._has_changed
            or has_references
            or self._new_lengths(dataset) is not None
        )

    def _create(self, old: Any, group: Any, name: bytes) -> None:
        """Padded values get as much room as the longest needs."""
        kind = old.id.get_type().copy()
        space = old.id.get_space()
        how = old.id.get_create_plist()
        how.set_obj_track_times(False)
        if self._name_of(old) in self._has_changed and not old.dtype.hasobject:
            longest = max(size for _, size in self._encoded[self._name_of(old)])
            if old.dtype != np.uint8:
                kind.set_size(max(kind.get_size(), longest))
            elif longest > old.shape[-1]:
                most = (*old.maxshape[:-1], old.maxshape[-1] and max(old.maxshape[-1], longest))
                space = h5py.h5s.create_simple(
                    (*old.shape[:-1], longest), tuple(each or h5py.h5s.UNLIMITED for each in most)
                )
                if how.get_layout() == h5py.h5d.COMPACT:
                    how.set_layout(h5py.h5d.CONTIGUOUS)
        h5py.h5d.create(group.id, name, kind, space, how)

    def _fill(self, old: Any, new: Any, file: Any) -> None:
        for name in old.attrs:
            source = old.attrs.get_id(name)
            attribute = h5py.h5a.create(new.id, source.name, source.get_type().copy(), source.get_space())
            if source.shape is not None:
                raw = None if source.dtype.hasobject else source.get_type()
                values = np.zeros(source.shape, source.dtype if raw is None else f"V{raw.get_size()}")
                source.read(values, mtype=raw)
                attribute.write(self._relinked(values, file), mtype=raw)
        if not isinstance(old, h5py.Dataset) or not self._is_written_anew(old):
            return
        name = self._name_of(old)
        if name in self._arrays:
            start, size = self._arrays[name]
            values_file = io.BufferedReader(RangeFile(self._new.read_at, size, start))
            read_header(values_file)
            for slab in _slabs(old):
                shape = (slab.stop - slab.start, *old.shape[1:])
                new[slab] = np.frombuffer(values_file.read(math.prod(shape) * old.dtype.itemsize), old.dtype).reshape(
                    shape
                )
        elif name in self._has_changed:
            for row, (start, size) in enumerate(self._encoded[name]):
                _set_value(new, row, self._new.read_at(start, size))
        else:
            lengths = self._new_lengths(old)
            new[...] = self._relinked(old[...], file) if lengths is None else lengths

    def _new_lengths(self, dataset: Any) -> np.ndarray | None:
        """Recorders keep the lengths of padded frames in a dataset. A whole line that agrees is theirs."""
        counts = {len(self._old_sizes[name]) for name in self._has_changed} - {1}
        shape = dataset.shape or ()
        is_plain = dataset.dtype.kind in "uif" and not dataset.is_virtual and not dataset.external
        if (
            not is_plain
            or len(shape) > 2
            or not any(count in shape and dataset.size <= _MOST_CAMERAS * count for count in counts)
        ):
            return None
        values = dataset[...]
        has_lengths = False
        for line in [*np.atleast_2d(values), *np.atleast_2d(values).T]:
            if name := next(
                (name for name in sorted(self._has_changed) if np.array_equal(line, self._old_sizes[name])), None
            ):
                line[:] = [size for _, size in self._encoded[name]]
                has_lengths = True
        return values if has_lengths else None

    def _relinked(self, value: Any, file: Any) -> Any:
        """Point all references in it at the new file's objects."""
        if isinstance(value, h5py.RegionReference):
            raise NotOpened("it is an HDF5 file with references to regions")
        if isinstance(value, h5py.Reference):
            return file[self._paths[_number(self._source.file[value])]].ref if value else value
        if isinstance(value, np.ndarray) and value.dtype.hasobject:
            for name in value.dtype.names or ():
                self._relinked(value[name], file)
            for index in () if value.dtype.names else np.ndindex(value.shape):
                value[index] = self._relinked(value[index], file)
        return value


class _Unfailing(io.RawIOBase):
    """The library does not survive a write that fails, so that is only noted."""

    def __init__(self, file: IO[bytes]) -> None:
        self._file = file
        self.error: OSError | None = None

    def readinto(self, buffer: Any) -> int:
        data = self._file.read(len(buffer))
        buffer[: len(data)] = data
        return len(data)

    def seek(self, offset: int, whence: int = io.SEEK_SET) -> int:
        return self._file.seek(offset, whence)

    def write(self, data: Any) -> int:
        rest = memoryview(data)
        while rest and not self.error:
            try:
                rest = rest[self._file.write(rest) :]
            except OSError as error:
                self.error = error
        return len(data)

    def truncate(self, size: int | None = None) -> int:
        try:
            self._file.truncate(size)
        except OSError as error:
            self.error = error
        return size or 0


def _holds_encoded(dataset: Any) -> bool:
    """As bytes in one row or in padded rows, in values of any length, or in strings of one length."""
    if dataset.dtype == np.uint8 and dataset.ndim in (1, 2):
        first = dataset[(0,) * (dataset.ndim - 1) + (slice(sniff.HEAD_BYTES),)].tobytes()
    elif dataset.ndim <= 1 and (
        h5py.check_vlen_dtype(dataset.dtype) == np.uint8 or (dataset.dtype.kind in "SV" and not dataset.dtype.names)
    ):
        first = next(_values_of(dataset))
    else:
        return False
    return bool(sniff.format_of(first[: sniff.HEAD_BYTES]))


def _values_of(dataset: Any) -> Iterator[bytes]:
    if not dataset.shape or (dataset.dtype == np.uint8 and dataset.ndim == 1):
        yield dataset[...].tobytes()
        return
    for slab in _slabs(dataset):
        values = dataset[slab]
        for row in range(len(values)):
            yield (values[row] if values.dtype.hasobject else values[row : row + 1]).tobytes()


def _set_value(dataset: Any, row: int, data: bytes) -> None:
    if dataset.dtype.hasobject:
        dataset[row if dataset.shape else ()] = np.frombuffer(data, np.uint8)
    elif dataset.dtype == np.uint8:
        dataset[row if dataset.ndim == 2 else ...] = np.frombuffer(data.ljust(dataset.shape[-1], b"\0"), np.uint8)
    else:
        dataset[row if dataset.shape else ()] = np.frombuffer(data.ljust(dataset.dtype.itemsize, b"\0"), dataset.dtype)[
            0
        ]


def _unpadded(value: bytes) -> bytes:
    """A JPEG or a PNG never ends in a zero. Any other picture keeps its padding."""
    return value.rstrip(b"\0") if value.startswith((b"\xff\xd8", b"\x89PNG")) else value


def _slab_rows(dataset: Any) -> int:
    """In whole chunks."""
    step = dataset.chunks[0] if dataset.chunks else 1
    row_bytes = CHUNK // 16 if dataset.dtype.hasobject else max(dataset.nbytes // len(dataset), 1)
    return int(step * max(_SLAB_BYTES // (step * row_bytes), 1))


def _slabs(dataset: Any) -> list[Any]:
    if not dataset.shape:
        return [()]
    rows = _slab_rows(dataset)
    return [slice(start, min(start + rows, len(dataset))) for start in range(0, len(dataset), rows)]


def _number(item: Any) -> object:
    return h5py.h5g.get_objinfo(item.id).objno


def _is_ordered(group: Any) -> bool:
    return bool(group.id.get_create_plist().get_link_creation_order())


def _spell_out(value: Any, target: IO[bytes]) -> None:
    """Each part starts a line, so that the whole never starts as a picture does."""
    if isinstance(value, np.ndarray | np.void) and value.dtype.hasobject:
        for part in value.flat if isinstance(value, np.ndarray) else value.item():
            _spell_out(part, target)
    elif isinstance(value, bytes | str):
        target.write(b"\n" + (value.encode(errors="replace") if isinstance(value, str) else value))
    elif isinstance(value, np.ndarray | np.void) and (value.dtype.kind in "SV" or value.nbytes > 1024):
        target.write(b"\n" + value.tobytes())


def _explained() -> AbstractContextManager[None]:
    return damage_explained("HDF5 file", *_ERRORS)
