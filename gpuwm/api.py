"""The public object: pictures in, pictures out."""

from __future__ import annotations

import math
import os
from collections.abc import Iterable, Sequence
from functools import cached_property, partial
from pathlib import Path
from typing import TYPE_CHECKING, Any, Literal, TypeVar, overload

import numpy as np

from gpuwm import backends, causes
from gpuwm.backends.base import FOR_MARKING, FOR_READING, Backend
from gpuwm.errors import GpuwmError, PictureError, describe
from gpuwm.images.formats import logo_bits
from gpuwm.images.tensors import Tensor, is_array, is_on_device
from gpuwm.keys import Key
from gpuwm.marks.message.payload import Payload
from gpuwm.marks.message.scheme import DEFAULT_CODE, Scheme
from gpuwm.pipeline.arrays import embed_list, embed_tensors, extract_list, extract_tensors
from gpuwm.pipeline.embedding import Embedder
from gpuwm.pipeline.finding import Finding, without_views
from gpuwm.pipeline.settings import AUTO, Settings, label_text, parse_id

if TYPE_CHECKING:
    from PIL import Image

    from gpuwm.pipeline.extraction import Extractor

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
        self._key = key
        self._backend_name = backend
        self._settings = Settings(
            mark_id, label, payload, coding, float(strength), format, quality, bool(fingerprint), bool(small)
        )

    def id_for(self, name: Name = "") -> str | None:
        """Return the ID that `embed` gives the picture of this name, or None if it writes no ID."""
        mark_id = self._settings.id_for(self._key, _as_text(name))
        return None if mark_id is None else f"{mark_id:016x}"

    @overload
    def embed(
        self, pictures: os.PathLike[str], names: Name = "", *, unmarked: Literal["raise", "copy"] = "raise"
    ) -> bytes: ...

    @overload
    def embed(
        self,
        pictures: Pictures,
        names: Name | Sequence[Name] = "",
        *,
        unmarked: Literal["raise", "copy"] = "raise",
        layout: str | None = None,
    ) -> Pictures: ...

    @overload
    def embed(
        self,
        pictures: object,
        names: Name | Sequence[Name] = "",
        *,
        unmarked: Literal["return"],
        layout: str | None = None,
    ) -> Any: ...

    def embed(self, pictures: Any, names: Any = "", *, unmarked: str = "raise", layout: str | None = None) -> Any:
        """Return marked copies. Every mark is checked first.

        Args:
            pictures: Encoded bytes or their `Path`, a Pillow image, an array of one picture or of a batch, or a list
                of single ones.
            names: One for each picture, or one for all. A picture's ID and fingerprint come from its name.
            unmarked: For a picture that cannot be marked: "raise", "copy" to get it back as it was, or "return" to
                get its `PictureError` in its place. With "return", a batch comes back as a list.
            layout: Of an array: "HW", "HWC", "CHW", "NHW", "NHWC" or "NCHW". Without it, shape and names must tell.

        Returns:
            The same kind of thing as `pictures`, which is not changed. An array on a GPU stays there.

        Raises:
            PictureError: A picture is damaged, too small, or cannot hold the mark; `index` and `name` say which.
                One that has another holder's ID is never copied.
            GpuwmError: The arguments are of the wrong kind, or the backend cannot run.
        """
        if unmarked not in ("raise", "copy", "return"):
            raise GpuwmError(f"unmarked must be 'raise', 'copy' or 'return', not {unmarked!r}")
        names = names if _is_one_name(names) else list(names)
        is_batch = _is_list(pictures)
        result: Any
        if is_array(pictures) and not is_batch:
            tensor = Tensor(pictures, layout, count=None if _is_one_name(names) else len(names))
            is_batch = not tensor.single
            names = _one_each(names, len(tensor))
            embedder = self._embedder_on(self._backend_for([pictures], FOR_MARKING))
            (result,), (outcomes,) = embed_tensors(embedder, [tensor], [names])
        else:
            listed = _loaded(pictures if is_batch else [pictures])
            names = _one_each(names, len(listed))
            embedder = self._embedder_on(self._backend_for(listed, FOR_MARKING))
            results, outcomes = embed_list(embedder, listed, names, partial(_single_tensor, layout))
            result = results if is_batch else results[0]
        embedder.backend.release_memory(all_of_it=False)

        errors = {
            index: _placed(outcome, index, names[index], is_batch and unmarked != "return")
            for index, outcome in enumerate(outcomes)
            if isinstance(outcome, PictureError)
        }
        for error in errors.values():
            if unmarked == "raise" or (unmarked == "copy" and error.cause == causes.FOREIGN):
                raise error
        if unmarked == "return":
            result = (
                [errors.get(index, each) for index, each in enumerate(result)] if is_batch else errors.get(0, result)
            )
        if isinstance(pictures, np.ndarray) and _is_list(pictures):
            return np.fromiter(result, object, len(result))
        return tuple(result) if isinstance(pictures, tuple) else result

    @overload
    def extract(self, pictures: bytes | bytearray | memoryview | os.PathLike[str] | Image.Image) -> Finding: ...

    @overload
    def extract(self, pictures: list[Any] | tuple[Any, ...], *, layout: str | None = None) -> list[Finding]: ...

    @overload
    def extract(self, pictures: object, *, layout: str | None = None) -> Any: ...  # an array may be one or a batch

    def extract(self, pictures: Any, *, layout: str | None = None) -> Finding | list[Finding]:
        """Look for marks, with the key alone.

        Args:
            pictures, layout: As for `embed`.

        Returns:
            A Finding for one picture, or a list of them for a list or a batch. Each is true if a mark was found.
            In a list, a picture that cannot be decoded gets one with an `error`.

        Raises:
            PictureError: A single picture cannot be decoded.
            GpuwmError: The argument is of the wrong kind, or the backend cannot run.
        """
        is_one = not _is_list(pictures)
        listed = _loaded([pictures] if is_one else pictures)
        extractor = self._extractor_on(self._backend_for(listed, FOR_READING))
        if is_one and is_array(pictures):
            tensor = Tensor(pictures, layout)
            is_one = tensor.single
            (findings,) = extract_tensors(extractor, [tensor])
        else:
            results = extract_list(extractor, listed, partial(_single_tensor, layout))
            if is_one and isinstance(results[0], PictureError):
                raise results[0]
            findings = [Finding(error=str(each)) if isinstance(each, PictureError) else each for each in results]
        extractor.backend.release_memory(all_of_it=False)
        findings = list(map(without_views, findings))
        return findings[0] if is_one else findings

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

    def _backend_for(self, listed: Sequence[Any], families: Sequence[str]) -> Backend:
        """`auto` starts a GPU for what is on one, or once the CPU would have spent as long as that start takes."""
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


def _loaded(pictures: Iterable[Any]) -> list[Any]:
    try:
        return [Path(each).read_bytes() if isinstance(each, os.PathLike) else each for each in pictures]
    except OSError as error:
        raise GpuwmError(f"{error.filename}: {describe(error)}") from error


def _single_tensor(layout: str | None, picture: Any) -> Tensor:
    if not is_array(picture):
        raise GpuwmError(
            f"a picture is encoded bytes, a Path, a Pillow image or an array, not a {type(picture).__name__}"
        )
    if not (tensor := Tensor(picture, layout, count=1)).single:
        raise GpuwmError("a list holds single pictures; pass a batch by itself")
    return tensor


def parts_of(marker: Watermarker) -> tuple[Key, Settings, str]:
    """Return its key, its settings and the name of its backend, from which a job makes its own workers."""
    return marker._key, marker._settings, marker._backend_name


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


def _is_one_name(names: Any) -> bool:
    return isinstance(names, str) or not isinstance(names, Iterable) or getattr(names, "ndim", None) == 0


def _one_each(names: Any, count: int) -> list[str]:
    listed = [_as_text(names)] * count if _is_one_name(names) else list(map(_as_text, names))
    if len(listed) != count:
        raise GpuwmError(f"{len(listed)} names were given for {count} pictures")
    return listed


def _placed(error: PictureError, index: int, name: str, says_which: bool) -> PictureError:
    own = PictureError(f"picture {index}: {error}" if says_which else str(error), error.temporary, error.cause)
    own.index = index
    own.name = name
    return own
