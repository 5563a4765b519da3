"""HDF5, through h5py. Each dataset is a member that reads as an .npy, which is a container in its turn.

The file is rewritten in place, in a copy, so that its links, references, attributes and storage all stay.
"""

from __future__ import annotations

import io
import math
import shutil
import tempfile
from collections.abc import Iterator
from contextlib import AbstractContextManager, contextmanager
from typing import IO, Any

import h5py
import numpy as np

from gpuwm.datasets.blobs import CHUNK, Blob, RangeFile, Spool, temporary_disk
from gpuwm.datasets.containers.base import Container, Member, NotOpened, Replacement, Writer, damage_explained
from gpuwm.datasets.containers.npy import read_header

_ATTRIBUTES = ".attributes"  # a member of its own, so that they are searched for pictures and keys as any file is
_SLAB_BYTES = 4 * CHUNK
_ERRORS = (OSError, KeyError, ValueError, RuntimeError, TypeError)  # what h5py makes of the library's


class Hdf5(Container):
    holds_files = False

    def members(self) -> Iterator[Member]:
        with self.opened() as file:
            attributes = Spool()
            for name, item in _items(file):
                for key in item.attrs:
                    with _explained():
                        _spell_out(item.attrs[key], attributes.file)
                if isinstance(item, h5py.Dataset) and item.size:
                    yield self._member(name, item)
            yield Member(_ATTRIBUTES, attributes)

    def writer(self, target: IO[bytes]) -> _Hdf5Writer:
        return _Hdf5Writer(target, self)

    @contextmanager
    def opened(self) -> Iterator[Any]:
        with self.blob.open() as source:
            with _explained():
                file = h5py.File(source, "r")
            with file:
                yield file

    def _member(self, name: str, dataset: Any) -> Member:
        if dataset.is_virtual or dataset.external:  # never followed: it could name any file of this machine
            return Member(name, Spool(), unopened="a dataset that lies in other files")
        filters = dataset.id.get_create_plist()
        if not all(h5py.h5z.filter_avail(filters.get_filter(at)[0]) for at in range(filters.get_nfilters())):
            raise NotOpened(f"its dataset {name} is packed by a filter that h5py lacks")
        self.allowance.check(dataset.nbytes)
        if dataset.shape and dataset.dtype.kind in "uifb":
            return Member(name, _AsNpy(self, name, dataset))
        spelt = Spool()
        for slab in _slabs(dataset):
            with _explained():
                _spell_out(dataset[slab], spelt.file)
        return Member(name, spelt)


class _AsNpy(Blob):
    def __init__(self, container: Hdf5, name: str, dataset: Any) -> None:
        self._container, self._name, header = container, name, io.BytesIO()
        description = {"descr": dataset.dtype.str, "fortran_order": False, "shape": dataset.shape}
        np.lib.format.write_array_header_1_0(header, description)
        self._header = header.getvalue()
        self.size = len(self._header) + dataset.nbytes

    def open(self) -> IO[bytes]:
        parts, last_part, start = self._parts(), b"", 0

        def read_at(position: int, count: int) -> bytes:
            nonlocal parts, last_part, start
            if position < start:
                parts, last_part, start = self._parts(), b"", 0
            while count and position >= start + len(last_part):
                start, last_part = start + len(last_part), next(parts)
            return last_part[position - start : position - start + count]

        return io.BufferedReader(RangeFile(read_at, self.size))

    def _parts(self) -> Iterator[bytes]:
        yield self._header
        with self._container.opened() as file, _explained():
            dataset = file[self._name]
            for slab in _slabs(dataset):
                yield dataset[slab].tobytes()


class _Hdf5Writer(Writer[Member]):
    has_fixed_layout = False

    def __init__(self, target: IO[bytes], source: Hdf5) -> None:
        self._target = target
        with temporary_disk():
            self._copy = tempfile.TemporaryFile()  # noqa: SIM115 (see `close`)
            source.blob.copy_to(self._copy)

    def add(self, member: Member, replacement: Replacement | None) -> None:
        if replacement and replacement.blob is member.blob:
            return
        if not (replacement and replacement.blob and isinstance(member.blob, _AsNpy)):
            raise NotOpened(f"it is an HDF5 file, and {member.name} cannot be taken out of it or changed")
        with temporary_disk(), replacement.blob.open() as values:
            read_header(values)
            with h5py.File(self._copy, "r+") as file:
                dataset = file[member.name]
                if not dataset.id.get_create_plist().get_nfilters():
                    _fill(dataset, values)
                    return
                old_chunks: list[Any] = []
                dataset.id.chunk_iter(old_chunks.append)
            # A chunk that packs to another size moves, and would leave the original where it was.
            for chunk in old_chunks:
                self._copy.seek(chunk.byte_offset)
                self._copy.write(bytes(chunk.size))
            with h5py.File(self._copy, "r+") as file:
                _fill_packed(file[member.name], values)

    def finish(self) -> None:
        self._copy.seek(0)
        shutil.copyfileobj(self._copy, self._target, CHUNK)

    def close(self) -> None:
        self._copy.close()


def _fill(dataset: Any, values: IO[bytes]) -> None:
    for slab in _slabs(dataset):
        shape = (slab.stop - slab.start, *dataset.shape[1:])
        data = values.read(math.prod(shape) * dataset.dtype.itemsize)
        dataset[slab] = np.frombuffer(data, dataset.dtype).reshape(shape)


def _fill_packed(dataset: Any, values: IO[bytes]) -> None:
    """A twin packs the chunks. The dataset itself would first read its old ones, which are gone."""
    with tempfile.TemporaryFile() as spare, h5py.File(spare, "w") as file:
        own = dataset.id
        twin = h5py.h5d.create(file.id, b"twin", own.get_type().copy(), own.get_space(), own.get_create_plist())
        _fill(h5py.Dataset(twin), values)
        file.flush()
        corners: list[tuple[int, ...]] = []
        twin.chunk_iter(lambda chunk: corners.append(chunk.chunk_offset))
        for corner in corners:
            skipped_filters, data = twin.read_direct_chunk(corner)
            own.write_direct_chunk(corner, data, skipped_filters)


def _slabs(dataset: Any) -> Iterator[Any]:
    """Along the first axis, in whole chunks."""
    if not dataset.shape:
        yield ()
        return
    count, step = dataset.shape[0], dataset.chunks[0] if dataset.chunks else 1
    step *= max(_SLAB_BYTES // (step * max(dataset.nbytes // count, 1)), 1)
    yield from (slice(start, min(start + step, count)) for start in range(0, count, step))


def _items(file: Any) -> list[tuple[str, Any]]:
    """Each once, however many names it has. Soft and external links are not followed."""
    items = [("", file)]
    with _explained():
        file.visititems(lambda name, item: items.append((name, item)))
    return items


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
