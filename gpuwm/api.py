"""The public object: pictures in, pictures out."""

from __future__ import annotations

import os
from collections.abc import Callable, Iterator, Sequence
from contextlib import AbstractContextManager, nullcontext
from functools import cached_property
from typing import Any, TypeVar

import numpy as np
from PIL import Image

from gpuwm import backends
from gpuwm.backends.base import Backend
from gpuwm.bch.arrays import Array
from gpuwm.errors import GpuwmError, PictureError
from gpuwm.images.logo import logo_bits
from gpuwm.images.pillow_images import PillowImage
from gpuwm.images.tensors import Tensor, is_array
from gpuwm.keys import Key
from gpuwm.marks.message.payload import Payload
from gpuwm.marks.message.scheme import DEFAULT_CODE, Scheme
from gpuwm.pipeline.batches import is_out_of_memory
from gpuwm.pipeline.canvas import FileCanvas, StackCanvas
from gpuwm.pipeline.embedding import Embedder, Marked
from gpuwm.pipeline.extraction import Extractor
from gpuwm.pipeline.finding import Finding
from gpuwm.pipeline.settings import AUTO, Recipe, Settings, parse_id

Pictures = TypeVar("Pictures")
Part = TypeVar("Part")
_ENCODED = (bytes, bytearray, memoryview)


class Watermarker:
    """Embeds and extracts with one key. It pickles, and threads may share it.

    With no `id`, `message`, `message_file` or `logo`, or with a `label`, each picture gets an ID of its own,
    from the key, the label and the picture's name. `message` is text, or bytes to carry as a file.
    `format` and `quality` apply to encoded pictures. Extracting needs only the key.
    Beside each ID goes the faint pattern that `trace` looks for, unless `fingerprint` is false.
    """

    def __init__(
        self,
        key: Key,
        *,
        id: int | str | None = None,
        label: str = "",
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
    ) -> None:
        if not isinstance(key, Key):
            raise GpuwmError("the key must be a gpuwm.Key: Key.load(path), Key.generate() or Key.public()")
        backends.check_name(backend)
        payload = _payload(message, message_file, logo)
        mark_id = parse_id(id) if id is not None else AUTO if label or not payload else None
        coding = Scheme(scheme, tuple(code))  # type: ignore[arg-type]
        self._key, self._backend_name = key, backend
        self._settings = Settings(mark_id, label, payload, coding, float(strength), format, quality, bool(fingerprint))

    def id_for(self, name: str = "") -> str | None:
        """Return the ID that `embed` gives the picture of this name, or None if it writes no ID."""
        mark_id = self._settings.id_for(self._key, name)
        return None if mark_id is None else f"{mark_id:016x}"

    def embed(self, pictures: Pictures, names: str | Sequence[str] = "", *, unmarked: str = "raise") -> Pictures:
        """Return marked copies, of the same kind: encoded bytes, a Pillow image, an array, or a list of those.

        `names` has one name for each picture, or one for all. Every mark is read back first. A picture that
        cannot hold it raises PictureError, or with `unmarked="copy"` comes back as it was.
        """
        if unmarked not in ("raise", "copy"):
            raise GpuwmError(f"unmarked must be 'raise' or 'copy', not {unmarked!r}")
        given: Any = pictures
        result: Any
        if _is_list(given):
            results, outcomes = self._embed_list(given, _one_each(names, len(given)))
            if isinstance(given, np.ndarray):
                result = np.fromiter(results, object, len(results))
            else:
                result = tuple(results) if isinstance(given, tuple) else results
        elif is_array(given):
            tensor = Tensor(given)
            result, outcomes = self._embed_tensor(tensor, _one_each(names, len(tensor)))
        else:
            (result,), outcomes = self._embed_list([given], _one_each(names, 1))
        if unmarked == "raise":
            _raise_first(outcomes)
        return result

    def extract(self, pictures: Any) -> Any:
        """Return a Finding for one picture, or a list of them for a list or a batch."""
        if _is_list(pictures):
            return self._extract_list(pictures)
        if is_array(pictures):
            tensor = Tensor(pictures)
            with self._device_of(tensor):
                parts = self._in_parts(tensor, lambda _, stack: self._read_stack(stack, tensor.planar))
                findings = [finding for part in parts for finding in part]
            return findings[0] if tensor.single else findings
        return self._extract_list([pictures])[0]

    def __getstate__(self) -> dict[str, Any]:
        return {name: vars(self)[name] for name in ("_key", "_backend_name", "_settings")}

    @cached_property
    def _backend(self) -> Backend:
        return backends.select(self._backend_name)

    @cached_property
    def _embedder(self) -> Embedder:
        return Embedder(self._key, self._settings, self._backend)

    @cached_property
    def _extractor(self) -> Extractor:
        return Extractor(self._key, self._backend)

    def _embed_list(self, pictures: Sequence[Any], names: list[str]) -> tuple[list[Any], list[Marked | PictureError]]:
        encoded = [index for index, picture in enumerate(pictures) if isinstance(picture, _ENCODED)]
        marked = self._embedder.mark_files([bytes(pictures[i]) for i in encoded], [names[i] for i in encoded])
        of_encoded, results, outcomes = iter(marked), [], []
        result: Any
        for picture, name in zip(pictures, names, strict=True):
            if isinstance(picture, _ENCODED):
                outcome = next(of_encoded)
                result = type(picture)(outcome.data) if isinstance(outcome, Marked) else picture
            elif isinstance(picture, Image.Image):
                result, outcome = self._embed_image(picture, name)
            else:
                result, (outcome,) = self._embed_tensor(_single_tensor(picture), [name])
            results.append(result)
            outcomes.append(outcome)
        return results, outcomes

    def _embed_image(self, image: Image.Image, name: str) -> tuple[Image.Image, Marked | PictureError]:
        try:
            picture = PillowImage(image)
            self._embedder.check(picture.shape)
            (outcome,) = self._embedder.mark(FileCanvas(self._backend, [picture]), [name])
        except PictureError as error:
            outcome = error
        return picture.result if isinstance(outcome, Marked) else image.copy(), outcome

    def _embed_tensor(self, tensor: Tensor, names: list[str]) -> tuple[Any, list[Marked | PictureError]]:
        def mark(part: slice, stack: Array) -> tuple[Array, list[Marked | PictureError]]:
            canvas = StackCanvas(self._backend, stack, tensor.planar)
            outcomes = self._embedder.mark(canvas, names[part])
            result = canvas.result.copy() if canvas.result is stack else canvas.result
            return self._backend.download(result) if tensor.device is None else result, outcomes

        with self._device_of(tensor):
            try:
                self._embedder.check(tensor.shape)
            except PictureError as error:
                return tensor.with_levels([]), [error] * len(tensor)
            parts = list(self._in_parts(tensor, mark))
            return tensor.with_levels([stack for stack, _ in parts]), [each for _, part in parts for each in part]

    def _extract_list(self, pictures: Sequence[Any]) -> list[Finding]:
        of_encoded = iter(self._extractor.read_files([bytes(each) for each in pictures if isinstance(each, _ENCODED)]))
        findings: list[Any] = []
        for picture in pictures:
            if isinstance(picture, _ENCODED):
                findings.append(next(of_encoded))
            elif isinstance(picture, Image.Image):
                staged = self._backend.staged([(picture.height, picture.width)])
                PillowImage(picture).read(staged[0])
                findings += self._extractor.read(self._backend.to_device(staged))
            else:
                _single_tensor(picture)
                findings.append(self.extract(picture))
        _raise_first(findings)
        return findings

    def _read_stack(self, stack: Array, planar: bool) -> list[Finding]:
        return self._extractor.read(self._backend.stack_luma(stack, planar))

    def _in_parts(self, tensor: Tensor, work: Callable[[slice, Array], Part]) -> Iterator[Part]:
        """Work through a stack in parts that fit the device, and halve them when they do not."""
        start, size = 0, max(self._backend.batch_pixels() // max(tensor.shape[0] * tensor.shape[1], 1), 1)
        while start < len(tensor):
            part = slice(start, min(start + size, len(tensor)))
            try:
                stack = tensor.levels(part)
                yield work(part, self._backend.upload(stack) if tensor.device is None else stack)
                start = part.stop
            except Exception as error:
                if part.stop - start == 1 or not is_out_of_memory(error):
                    raise
                size = (part.stop - start) // 2

    def _device_of(self, tensor: Tensor) -> AbstractContextManager[object]:
        if tensor.device is None:
            return nullcontext()
        if self._backend.xp is np:
            reason = backends.probe("cuda") if self._backend_name == "auto" else f"backend={self._backend_name!r}"
            raise GpuwmError(f"the array is on a GPU, but the cuda backend is not in use: {reason}")
        return self._backend.xp.cuda.Device(tensor.device)


def recipe_of(marker: Watermarker) -> Recipe:
    """For the jobs, which make their own workers from it."""
    return Recipe(marker._key, marker._settings, marker._backend_name)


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


def _one_each(names: str | Sequence[str], count: int) -> list[str]:
    listed = [names] * count if isinstance(names, str) else [str(name) for name in names]
    if len(listed) != count:
        raise GpuwmError(f"{len(listed)} names were given for {count} pictures")
    return listed


def _single_tensor(picture: Any) -> Tensor:
    if not is_array(picture):
        raise GpuwmError(f"a picture is encoded bytes, a Pillow image or an array, not a {type(picture).__name__}")
    tensor = Tensor(picture)
    if not tensor.single:
        raise GpuwmError("a list holds single pictures; pass a batch by itself")
    return tensor


def _raise_first(outcomes: Sequence[object]) -> None:
    for index, outcome in enumerate(outcomes):
        if isinstance(outcome, PictureError):
            raise outcome if len(outcomes) == 1 else PictureError(f"picture {index}: {outcome}")
