"""The operations on whole vectors, against NumPy."""

import numpy as np
import pytest

from epiloop.plant.numerics import vectors
from epiloop.plant.numerics.kernels import kernel
from epiloop.plant.numerics.llvm_text import WIDTH


@kernel
def _each_operation(a, b, places, out):
    vectors.fill(out[0], 2.5)
    vectors.copy(out[1], a[:WIDTH])
    vectors.combine(out[2], a, 3.0, b)
    vectors.copy(out[3], a)
    vectors.multiply(out[3], b, places)
    vectors.fill(out[4, : WIDTH + 1], 1.0)
    return vectors.largest(a)


@pytest.mark.parametrize("undefined", [None, 0, WIDTH + 1, 3 * WIDTH - 1])
def test_each_operation_gives_what_numpy_does_and_stays_inside_its_array(undefined):
    rng, count = np.random.default_rng(0), 3 * WIDTH
    (a, b), places, out = rng.random((2, count)), rng.permutation(count), np.zeros((5, count))
    if undefined is not None:
        a[undefined] = np.nan
    first = np.arange(count) < WIDTH
    np.testing.assert_equal(_each_operation(a, b, places, out), a.max())
    expected = [np.full(count, 2.5), np.where(first, a, 0), a + 3 * b, a * b[places], first]
    np.testing.assert_allclose(out, expected, rtol=1e-15)
