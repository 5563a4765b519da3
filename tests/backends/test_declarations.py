import numpy as np
import pytest

from gpuwm.backends.declarations import check_arguments, declared_kernels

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
    out = declared_kernels(SOURCE)["shift"][3:]
    check_arguments("shift", out, [np.zeros(4, np.float32)], np.ndarray)
    for wrong in (np.zeros(4), np.zeros(4, np.float32)[::2], 7):
        with pytest.raises(TypeError, match="contiguous array of float32"):
            check_arguments("shift", out, [wrong], np.ndarray)


def test_a_parameter_that_cannot_be_passed_is_named():
    with pytest.raises(TypeError, match="int count"):
        declared_kernels("\nKERNEL bad(int count) {}")
