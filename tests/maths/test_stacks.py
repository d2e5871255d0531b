"""Passes over stacks against NumPy and SciPy, on pages that earlier passes have left dirty."""

import subprocess
import sys

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import ndimage

from tiemb_jax._maths import filters
from tiemb_jax._maths.programs import Program
from tiemb_jax._maths.stacks import Stack, products

# The last two fill several pages, by their number and by their size.
SHAPES = [(1, 7), (3, 5000), (4, 37, 61), (2, 9, 12, 14), (300, 6, 5), (7, 500, 610)]
shapes = pytest.mark.parametrize("shape", SHAPES)


@pytest.fixture(autouse=True)
def dirty():
    for _ in range(2):
        stacks = [Stack.of(np.full((1, 1_200_000), np.nan)) for _ in range(6)]
    del stacks


def noise(shape, holes=0.0):
    random = np.random.default_rng(shape)
    return np.where(random.random(shape) < holes, np.nan, random.normal(size=shape)).astype("f4")


def axes(shape):
    return tuple(range(1, len(shape)))


@shapes
def test_arithmetic_takes_stacks_images_and_a_number_for_each_frame(shape):
    frames, each = noise(shape, 0.1), np.arange(shape[0]) + 1.0
    stack, image = Stack.of(frames), Stack.of(frames[:1])
    expected = (2 - frames * frames[:1]).T / each + (frames > 0.5).T
    found = (2 - stack * image) / each + (stack > 0.5)
    np.testing.assert_allclose(found.host(), expected.T, rtol=1e-5, atol=1e-6)


@shapes
def test_frames_are_mixed_and_multiplied(shape):
    frames, random = noise(shape), np.random.default_rng(0)
    matrix = random.normal(size=(6, shape[0])) * (random.random((6, shape[0])) < 0.6)
    stack, flat = Stack.of(frames), frames.reshape(shape[0], -1).astype(float)
    np.testing.assert_allclose(stack.mixed(matrix).host().reshape(6, -1), matrix @ flat, atol=1e-4)
    np.testing.assert_array_equal(stack[::-1].host(), frames[::-1])
    found = products(stack, stack[::-1])[:, 0, 1]
    np.testing.assert_allclose(found, np.sum(flat * flat[::-1], axis=1), rtol=1e-4, atol=1e-2)


@pytest.mark.parametrize("shape", SHAPES[1:4])
@pytest.mark.parametrize("width", [0.9, 1.5, 4.0])
def test_the_blur_is_close_to_scipys_and_keeps_a_level(shape, width):
    frames = noise(shape, 0.05)
    expected = ndimage.gaussian_filter(
        np.nan_to_num(frames), width, mode="constant", axes=axes(shape)
    )
    found = filters.blurred(Stack.of(frames), width).host()
    assert np.corrcoef(found.ravel(), expected.ravel())[0, 1] > 0.97
    level = filters.blurred(Stack.of(np.full(shape, 3.0)), width, closed=True)
    np.testing.assert_allclose(level.host(), 3, rtol=1e-5)


def test_the_matched_filter_keeps_the_deviation_of_noise_up_to_the_border():
    scores = filters.matched(Stack.of(noise((2000, 16, 20))), 1.4).host()
    np.testing.assert_allclose(scores.std(axis=0), 1, atol=0.12)


@shapes
@pytest.mark.parametrize("radius", [1, 5, 14])
def test_the_highest_is_scipys(shape, radius):
    frames = noise(shape)
    expected = ndimage.maximum_filter(frames, 2 * radius + 1, mode="nearest", axes=axes(shape))
    np.testing.assert_array_equal(filters.highest(Stack.of(frames), radius).host(), expected)


@shapes
@pytest.mark.parametrize("step", [2, 5, 12])
def test_block_sums_leave_out_what_is_missing(shape, step):
    expected = np.nan_to_num(frames := noise(shape, 0.2))
    for axis in axes(shape):
        expected = np.add.reduceat(expected, range(0, shape[axis], step), axis)
    np.testing.assert_allclose(
        filters.block_sums(Stack.of(frames), step).host(), expected, atol=1e-4
    )


@pytest.mark.parametrize(("order", "error"), [(0, 0), (1, 1e-4), (3, 4e-3)])
def test_resampling_is_scipys(order, error):
    image = ndimage.gaussian_filter(noise((1, 50, 60)), 1)
    maps = (
        np.array([[[1, 0.01, 2.33], [-0.01, 1, -1.2]], [[1, 0, -3.3], [0, 1, 0.7]]]) + 1e-3 / np.pi
    )
    found = filters.resampled(Stack.of(image), maps, (44, 55), order).host()
    for own, affine in zip(found, maps, strict=True):
        expected = ndimage.affine_transform(image[0], affine, output_shape=(44, 55), order=order)
        np.testing.assert_allclose(own[9:-3, 7:], expected[9:-3, 7:], atol=error)


@given(st.integers(1, 30), st.sampled_from([0.3, 0.5]))
def test_a_quantile_over_time_lies_between_its_neighbours(count, share):
    frames = 5 * noise((count, 40), 0.3)
    found = filters.quantile_over_time(Stack.of(frames), share).host()[0]
    seen, slack = np.sum(~np.isnan(frames), axis=0), 1e-3 * (1 + np.abs(found))
    np.testing.assert_array_equal(np.isnan(found), seen == 0)
    assert np.all(np.sum(frames < found - slack, axis=0) <= share * seen + 1e-6)
    assert np.all(np.sum(frames < found + slack, axis=0) >= share * seen - 1e-6)


@given(st.integers(1, 9), st.integers(1, 6))
def test_lingering_is_a_moving_mean(frames, count):
    values = noise((frames, 5))
    expected = ndimage.uniform_filter1d(values, count, axis=0, mode="constant")
    np.testing.assert_allclose(
        filters.lingering(Stack.of(values), count).host(), expected, atol=1e-6
    )


def test_float64_stays_so():
    frames = 1 + 1e-12 * noise((2, 9, 9)).astype(float)
    np.testing.assert_array_equal((Stack.of(frames, float) - 1).host(), frames - 1)


def test_another_shape_and_width_compile_nothing(monkeypatch):
    def work(shape, width):
        stack = Stack.of(noise(shape))
        return filters.block_sums(filters.matched(stack - stack.sum(), width), 4).host()

    work((3, 20, 30), 1.0)
    monkeypatch.setattr(Program, "_loaded", None)
    assert work((9, 700, 333), 5.5).shape == (9, 175, 84)


def test_pages_that_a_kept_program_wrote_serve_one_that_is_compiled_later(tmp_path):
    script = (
        "import pathlib, sys, numpy; from tiemb_jax._maths import filters, programs, stacks\n"
        "programs.keep_in(pathlib.Path(sys.argv[1]))\n"
        "ones = stacks.Stack.of(numpy.ones((2, 9)))\n"
        "[ones * ones for _ in range(5)]\n"
    )
    for last in ("print(18.0)", "print(filters.known(ones, 0).host().sum())"):
        words = [sys.executable, "-c", script + last, tmp_path]
        assert subprocess.run(words, capture_output=True, check=True).stdout.split() == [b"18.0"]
