import pickle
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
from PIL import Image
from support import KEY, jpeg, photo

import gpuwm
from gpuwm import GpuwmError, PictureError

RGB = np.asarray(photo("coffee", (160, 128)))
PAIR = np.stack([RGB, RGB[::-1]])
LAYOUTS = {
    "HW": RGB[..., 0],
    "HWC": RGB,
    "HWC with alpha": np.dstack([RGB, RGB[..., :1]]),
    "CHW": RGB.transpose(2, 0, 1),
    "NHWC": PAIR,
    "NCHW": PAIR.transpose(0, 3, 1, 2),
    "NHW": np.stack([RGB[..., 0]] * 5),
}


class Foreign:
    """An array of some other library, which offers DLPack alone."""

    def __init__(self, values):
        self.values = values

    def __dlpack__(self, **options):
        return self.values.__dlpack__(**options)

    def __dlpack_device__(self):
        return self.values.__dlpack_device__()

    def __array_namespace__(self):
        return Foreign

    @staticmethod
    def from_dlpack(array):
        return Foreign(np.from_dlpack(array).copy())  # NumPy 2.0 cannot export what it has imported


def test_the_public_names():
    assert all(getattr(gpuwm, name).__name__ == name for name in gpuwm.__all__)


@pytest.mark.parametrize("dtype", [np.uint8, np.uint16, np.float32, np.float16])
@pytest.mark.parametrize("layout", LAYOUTS)
def test_arrays_come_back_in_their_own_shape_and_type(marker, layout, dtype):
    given = (LAYOUTS[layout] * {np.uint8: 1.0, np.uint16: 257.0}.get(dtype, 1 / 255)).astype(dtype)
    untouched, marked = given.copy(), marker.embed(given)
    assert (marked.shape, marked.dtype) == (given.shape, given.dtype) and np.array_equal(given, untouched)
    findings = marker.extract(marked)
    assert all(findings) and len(findings) == len(given) if layout.startswith("N") else findings.found


def test_layouts_get_the_same_mark(marker):
    assert np.array_equal(marker.embed(LAYOUTS["NCHW"]).transpose(0, 2, 3, 1), marker.embed(PAIR))
    assert np.array_equal(np.asarray(marker.embed(Image.fromarray(RGB))), marker.embed(RGB))


def test_dlpack(marker):
    marked = marker.embed(Foreign(PAIR.copy()), ["a", "b"])
    assert isinstance(marked, Foreign)
    assert [finding.id for finding in marker.extract(marked)] == [marker.id_for("a"), marker.id_for("b")]


def test_a_mixed_list(marker):
    marked = marker.embed([jpeg(0), Image.fromarray(RGB), RGB, bytearray(jpeg(1))], list("abcd"))
    assert [type(each) for each in marked] == [bytes, Image.Image, np.ndarray, bytearray]
    assert [finding.id for finding in marker.extract(marked)] == [marker.id_for(name) for name in "abcd"]


@pytest.mark.parametrize(
    "pictures", [[jpeg(0), jpeg(1)], [RGB, RGB[:100]], [RGB, RGB]], ids=["files", "mixed", "alike"]
)
def test_a_column_of_objects_stays_one(marker, pictures):
    marked = marker.embed(np.fromiter(pictures, object), np.array(["a", "b"], object))
    assert (marked.shape, marked.dtype) == ((2,), object)
    assert [finding.id for finding in marker.extract(marked)] == [marker.id_for("a"), marker.id_for("b")]


def test_a_picture_that_cannot_be_marked(marker):
    with pytest.raises(PictureError, match="picture 1: the file is empty"):
        marker.embed([jpeg(0), b""])
    assert marker.embed([jpeg(0), b"words"], unmarked="copy") == [marker.embed(jpeg(0)), b"words"]


@pytest.mark.parametrize(
    "given", ["photo.jpg", RGB.astype(np.int32), RGB / 100, RGB[None, None], np.zeros(5, np.uint8)]
)
def test_what_is_no_picture_is_explained(marker, given):
    with pytest.raises(GpuwmError):
        marker.embed(given)


def test_it_pickles_and_threads_share_it():
    marker = gpuwm.Watermarker(KEY, label="x", message="travels")
    expected = [marker.embed(jpeg(number)) for number in range(8)]
    with ThreadPoolExecutor(4) as pool:
        assert list(pool.map(pickle.loads(pickle.dumps(marker)).embed, map(jpeg, range(8)))) == expected
