"""Work that is shared among cores gives what it gives on one."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import ndimage

from tiemb_jax._background.images import lingering
from tiemb_jax._maths.threads import ahead, by_frames, in_parallel


@given(st.integers(1, 40), st.sampled_from([3, 100, 400]))
def test_frames_in_parts_give_what_they_give_together(count, side):
    frames = np.random.default_rng(count).normal(size=(count, side, side)).astype("f4")

    def work(frames, each, shared, number):
        return frames * each + shared, frames.sum(axis=1) > number

    arguments = frames, frames[:, :1, :1], frames[:1], 0.5
    for found, expected in zip(by_frames(work, *arguments), work(*arguments), strict=True):
        np.testing.assert_array_equal(found, expected)


def test_work_within_work_does_not_wait_for_itself():
    assert in_parallel(lambda a: sum(in_parallel(abs, [-a] * 9)), range(9)) == [*range(0, 81, 9)]


def test_an_error_comes_after_the_items_before_it():
    items = ahead((1 / number for number in (1, 2, 0)), 5)
    assert [next(items), next(items)] == [1, 0.5]
    with pytest.raises(ZeroDivisionError):
        next(items)


@given(st.integers(1, 9), st.integers(1, 6))
def test_lingering_is_a_moving_mean(frames, count):
    values = np.random.default_rng(frames).normal(size=(frames, 5))
    expected = ndimage.uniform_filter1d(values, count, axis=0, mode="constant")
    np.testing.assert_allclose(lingering(values, count), expected, atol=1e-12)
