import numpy as np
import pytest

from gpuwm.backends.declarations import declared_kernels

SOURCE = """
struct Step {
    // A comment.
    i16 across, down;
};
KERNEL shift(i64 rows, i64 items, const Step* steps,
             float* out) {}
"""


def test_a_declaration_gives_each_parameter():
    assert declared_kernels(SOURCE) == {"shift": [("rows", None), ("items", None), ("steps", "i2"), ("out", "f4")]}


def test_only_a_contiguous_array_of_the_declared_type_fits():
    out = declared_kernels(SOURCE)["shift"][3]
    given = [np.zeros(4, np.float32), np.zeros(4), np.zeros(4, np.float32)[::2], 7]
    assert [out.accepts(each, np.ndarray) for each in given] == [True, False, False, False]


def test_a_parameter_that_cannot_be_passed_is_named():
    with pytest.raises(TypeError, match="int count"):
        declared_kernels("\nKERNEL bad(int count) {}")
