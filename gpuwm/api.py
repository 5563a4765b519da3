"""The public object: pictures in, pictures out."""

from __future__ import annotations

import copy
import math
import os
from collections.abc import Iterable, Sequence
from functools import cached_property
from typing import TYPE_CHECKING, Any, TypeVar, overload

import numpy as np

from gpuwm import backends
from gpuwm.backends.base import FOR_MARKING, FOR_READING, Backend
from gpuwm.errors import GpuwmError, PictureError
from gpuwm.images.formats import logo_bits
from gpuwm.images.tensors import Tensor, is_array, is_on_device
from gpuwm.keys import Key
from gpuwm.marks.message.payload import Payload
from gpuwm.marks.message.scheme import DEFAULT_CODE, Scheme
from gpuwm.pipeline.arrays import embed_list, embed_tensors, extract_list, extract_tensors
from gpuwm.pipeline.embedding import Embedder
from gpuwm.pipeline.settings import AUTO, Settings, label_text, parse_id

if TYPE_CHECKING:
    from PIL import Image

    from gpuwm.pipeline.extraction import Extractor
    from gpuwm.pipeline.finding import Finding

Pictures = TypeVar("Pictures")
Name = str | int | os.PathLike[str]
_LEAST_GPU_CALL = 2e-3  # seconds on the CPU; a call costs the host about as much on a GPU


class Watermarker:
    """Embeds and extracts with one key. It pickles, and threads may share it.

    With no `id`, `message`, `message_file` or `logo`, or with a `label`, each picture gets an ID of its own,
    from the key, the label and the picture's name. Extracting needs only the key.

    Args:
        key: From `Key.load`, `Key.generate` or `Key.public`.
        id: One ID for all pictures, as a number or up to 16 hex digits; or "auto" for one each.
        label: The recipient of the marked pictures. A number or a UUID stands for its text.
        message: Text to carry, or bytes to carry as a file.
        message_file: A file to carry, with its name.
        logo: A path, image or array to carry, in black and white.
        scheme: "syndrome" or "codeword", for a message.
        code: The BCH code (n, k, t), for a message.
        strength: From 0.25 to 4. More survives more, and shows more.
        format: "keep", "png", "jpeg" or "webp", for encoded pictures.
        quality: From 1 to 100, to encode lossy pictures again.
        backend: "auto", "cuda", "native" or "numpy". All write the same bytes on one installation.
        fingerprint: Whether each ID gets the faint pattern that `trace_leaks` looks for.
        small: Whether a picture that cannot hold an ID gets that pattern alone, from 16x16 pixels on.

    Raises:
        GpuwmError: A setting is out of range, or a file cannot be read.
    """

    _cpu_seconds = 0.0  # that `auto` has been asked for so far

    def __init__(
        self,
        key: Key,
        *,
        id: int | str | None = None,
        label: object = "",
        message: str | bytes | None = None,
        message_file: str | os.PathLike[str] | None = None,
        logo: Any = None,
        scheme: str = "syndrome",
        code: tuple[int, int, int] = DEFAULT_CODE,
        strength: float = 1.0,
        format: str = "keep",
        quality: int | None = None,
        backend: str = "auto",
        fingerprint: bool = True,
        small: bool = False,
    ) -> None:
        if not isinstance(key, Key):
            raise GpuwmError("the key must be a gpuwm.Key: Key.load(path), Key.generate() or Key.public()")
        backends.check_name(backend)
        payload = _payload(message, message_file, logo)
        label = label_text(label)
        mark_id = parse_id(id) if id is not None else AUTO if label or not payload else None
        coding = Scheme(scheme, tuple(code))  # type: ignore[arg-type]
        self._key, self._backend_name = key, backend
        self._settings = Settings(
            mark_id, label, payload, coding, float(strength), format, quality, bool(fingerprint), bool(small)
        )

    def id_for(self, name: Name = "") -> str | None:
        """Return the ID that `embed` gives the picture of this name, or None if it writes no ID."""
        mark_id = self._settings.id_for(self._key, _as_text(name))
        return None if mark_id is None else f"{mark_id:016x}"

    def embed(self, pictures: Pictures, names: Name | Sequence[Name] = "", *, unmarked: str = "raise") -> Pictures:
        """Return marked copies. Every mark is read back first.

        Args:
            pictures: Encoded bytes, a Pillow image, an array of one picture or of a batch, or a list of single ones.
            names: One for each picture, or one for all. A picture's ID and fingerprint come from its name.
            unmarked: "raise", or "copy" to get back as it was a picture that cannot be marked.

        Returns:
            The same kind of thing as `pictures`, which is not changed. An array on a GPU stays there.

        Raises:
            PictureError: A picture is damaged, too small, marked already, or cannot hold the mark.
            GpuwmError: The arguments are of the wrong kind, or the backend cannot run.
        """
        if unmarked not in ("raise", "copy"):
            raise GpuwmError(f"unmarked must be 'raise' or 'copy', not {unmarked!r}")
        given: Any = pictures
        result: Any
        embedder = self._embedder_on(self._backend_for(given, FOR_MARKING))
        if _is_list(given):
            results, outcomes = embed_list(embedder, given, _one_each(names, len(given)), _single_tensor)
            if isinstance(given, np.ndarray):
                result = np.fromiter(results, object, len(results))
            else:
                result = tuple(results) if isinstance(given, tuple) else results
        elif is_array(given):
            tensor = Tensor(given)
            (result,), (outcomes,) = embed_tensors(embedder, [tensor], [_one_each(names, len(tensor))])
        else:
            (result,), outcomes = embed_list(embedder, [given], _one_each(names, 1), _single_tensor)
        embedder.backend.release_memory(all_of_it=False)
        if unmarked == "raise":
            _raise_first(outcomes)
        return result

    @overload
    def extract(self, pictures: bytes | bytearray | memoryview | Image.Image) -> Finding: ...

    @overload
    def extract(self, pictures: list[Any] | tuple[Any, ...]) -> list[Finding]: ...

    @overload
    def extract(self, pictures: object) -> Any: ...  # an array's rank says whether it is one picture or a batch

    def extract(self, pictures: Any) -> Finding | list[Finding]:
        """Look for marks, with the key alone.

        Args:
            pictures: Anything that `embed` takes.

        Returns:
            A Finding for one picture, or a list of them for a list or a batch. Each is true if a mark was found.

        Raises:
            PictureError: A picture cannot be decoded.
            GpuwmError: The argument is of the wrong kind, or the backend cannot run.
        """
        extractor = self._extractor_on(self._backend_for(pictures, FOR_READING))
        findings: list[Any]
        if is_array(pictures) and not _is_list(pictures):
            tensor = Tensor(pictures)
            is_one = tensor.single
            (findings,) = extract_tensors(extractor, [tensor])
        else:
            is_one = not _is_list(pictures)
            findings = extract_list(extractor, [pictures] if is_one else pictures, _single_tensor)
            _raise_first(findings)
        extractor.backend.release_memory(all_of_it=False)
        result: Any = findings[0] if is_one else findings
        return result

    def release_memory(self) -> None:
        """Give the GPU memory that CuPy keeps for reuse back to the device, as for PyTorch in the same process."""
        for backend in {*self._embedders, *self._extractors}:
            backend.release_memory()

    def __getstate__(self) -> dict[str, Any]:
        return {name: vars(self)[name] for name in ("_key", "_backend_name", "_settings")}

    @cached_property
    def _embedders(self) -> dict[Backend, Embedder]:
        return {}

    @cached_property
    def _extractors(self) -> dict[Backend, Extractor]:
        return {}

    def _embedder_on(self, backend: Backend) -> Embedder:
        if backend not in self._embedders:
            self._embedders[backend] = Embedder(self._key, self._settings, backend)
        return self._embedders[backend]

    def _extractor_on(self, backend: Backend) -> Extractor:
        from gpuwm.pipeline.extraction import Extractor  # a job that only marks starts sooner without it

        if backend not in self._extractors:
            self._extractors[backend] = Extractor(self._key, backend)
        return self._extractors[backend]

    def _backend_for(self, pictures: Any, families: Sequence[str]) -> Backend:
        """`auto` starts a GPU for what is on one, or once the CPU would have spent as long as that start takes."""
        listed = pictures if _is_list(pictures) else [pictures]
        is_on_gpu = any(map(is_on_device, listed))
        if self._backend_name == "auto" and not is_on_gpu:
            seconds = sum(map(_seconds_on_cpu, listed))
            self._cpu_seconds += seconds
            if seconds < _LEAST_GPU_CALL or self._cpu_seconds < backends.GPU_START_SECONDS:
                return backends.on_cpu()
        backend = backends.select(
            "cuda" if is_on_gpu and self._backend_name == "auto" else self._backend_name, families
        )
        if is_on_gpu and not backend.devices:
            raise GpuwmError(f"the array is on a GPU, but the cuda backend is not in use: backend={backend.name!r}")
        return backend


def _seconds_on_cpu(picture: Any) -> float:
    """Roughly, to mark it on one core; see docs/performance.md."""
    if isinstance(picture, bytes | bytearray | memoryview):
        return len(picture) / 100e6
    return math.prod(getattr(picture, "shape", ())) / 1e9


def _single_tensor(picture: Any) -> Tensor:
    if not is_array(picture):
        raise GpuwmError(f"a picture is encoded bytes, a Pillow image or an array, not a {type(picture).__name__}")
    if not (tensor := Tensor(picture)).single:
        raise GpuwmError("a list holds single pictures; pass a batch by itself")
    return tensor


def parts_of(marker: Watermarker) -> tuple[Key, Settings, str]:
    """Return its key, its settings and the name of its backend, from which a job makes its own workers."""
    return marker._key, marker._settings, marker._backend_name


def on_cpu(marker: Watermarker) -> Watermarker:
    other = copy.copy(marker)
    other._backend_name = backends.on_cpu().name
    return other


def _payload(message: str | bytes | None, file: str | os.PathLike[str] | None, logo: Any) -> Payload | None:
    if sum(each is not None for each in (message, file, logo)) > 1:
        raise GpuwmError("give only one of message, message file and logo")
    if logo is not None:
        return Payload.of_logo(logo_bits(logo))
    if file is not None:
        return Payload.of_path(file)
    if message is None:
        return None
    if not message:
        raise GpuwmError("the message is empty")
    return Payload.of_text(message) if isinstance(message, str) else Payload.of_file(bytes(message))


def _is_list(value: object) -> bool:
    """Ray Data and pandas hand over a column of files, or of pictures of mixed sizes, as an array of objects."""
    if isinstance(value, np.ndarray):
        return value.dtype == object and value.ndim == 1
    return isinstance(value, list | tuple)


def _as_text(name: Any) -> str:
    """A tensor of no dimensions stands for its value."""
    if type(name) is str:
        return name
    name = name.item() if getattr(name, "ndim", None) == 0 else name
    return os.fsdecode(name) if isinstance(name, os.PathLike) else str(name)


def _one_each(names: Any, count: int) -> list[str]:
    is_one = isinstance(names, str) or not isinstance(names, Iterable) or getattr(names, "ndim", None) == 0
    listed = [_as_text(names)] * count if is_one else list(map(_as_text, names))
    if len(listed) != count:
        raise GpuwmError(f"{len(listed)} names were given for {count} pictures")
    return listed


def _raise_first(outcomes: Sequence[object]) -> None:
    for index, outcome in enumerate(outcomes):
        if isinstance(outcome, PictureError):
            raise outcome if len(outcomes) == 1 else PictureError(f"picture {index}: {outcome}")
