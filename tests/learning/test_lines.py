"""Shift-and-stack, against sums that NumPy takes along each line."""

import numpy as np
import pytest

from tiemb_jax._learning.lines import best_lines
from tiemb_jax._maths.stacks import Stack


@pytest.mark.parametrize(
    ("shape", "times"),
    [((300,), np.arange(32.0)), ((70, 90), np.r_[0:8, 40:48, 70:75.0]), ((40, 50), np.arange(5.0))],
)
@pytest.mark.parametrize("sign", [1, -1])
def test_the_best_line_is_the_drawn_one_with_its_whole_sum(shape, times, sign):
    times, cells = times - times.mean(), np.moveaxis(np.indices(shape), 0, -1)
    middle, velocity = np.array(shape) // 2, np.array([-20, 13])[: len(shape)] / np.ptp(times)
    spots = [np.square(cells - middle - time * velocity).sum(axis=-1) for time in times]
    scores = sign * 3 * np.exp(-np.array(spots) / 16)
    found = best_lines(Stack.of(scores), times, 2.0, 30 / np.ptp(times))
    assert not len(found[-sign].scores)
    np.testing.assert_allclose(found[sign].places[0], middle, atol=1)
    np.testing.assert_allclose(found[sign].velocities[0], velocity, atol=2.1 / np.ptp(times))
    assert 0.9 < found[sign].scores[0] / (3 * len(times) ** 0.5) <= 1
