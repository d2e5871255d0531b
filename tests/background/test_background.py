import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import tiemb_jax as tj
from benchmarks.movies import noisy, spot_movie
from tiemb_jax._background.level import levelled
from tiemb_jax._models.validate import checked

SHAPE = (100, 64, 64)


def model_with(polarity="bright", **keys):
    return checked(
        tj.Model(
            signal=tj.GaussianSpot(amplitude=1.0, width=1.5, polarity=polarity),
            noise=tj.GaussianNoise(sigma=1.0),
            motion=tj.Brownian(intensity=1.0),
            birth=tj.DataBirth(rate=0.1),
            background=tj.Background(**keys),
        )
    )


def level(frames, start=0, size=50, **keys):
    recording = levelled(model_with(**keys), tj.open_recording(frames, axes="TYX"))
    return np.concatenate(list(recording.chunks(0, start, size)))


def rms(values):
    return np.sqrt(np.nanmean(values**2))


def stars(peak):
    return spot_movie(5, shape=(1, *SHAPE[1:]), count=6, peak=peak, step=0)[0]


@pytest.mark.parametrize(("polarity", "sign"), [("bright", 1), ("dark", -1)])
def test_a_sloping_and_drifting_background_goes_and_the_spots_stay(polarity, sign):
    spots = sign * spot_movie(shape=SHAPE, count=5, peak=8, step=0.3)[0]
    noise = noisy(spots) - spots - 10
    error = (
        level(noisy(spots, slope=30, drift=20), method="auto", polarity=polarity) - spots - noise
    )
    assert max(map(rms, error)) < 0.2
    assert abs(error[np.abs(spots) > 4].mean()) < 0.15


def test_vignetting_goes():
    y, x = np.ogrid[-1:1:128j, -1:1:128j]
    frames = noisy(np.zeros((32, 128, 128))) + 50 * np.exp(-(x**2 + y**2))
    assert rms(level(frames, method="auto").mean(axis=0)) < 0.2


def test_skewed_noise_is_left_with_a_mean_of_nothing():
    frames = np.random.default_rng(0).exponential(size=SHAPE)
    assert abs(level(frames, method="auto").mean()) < 0.02


def test_flicker_goes():
    frames = noisy(np.zeros(SHAPE)) + np.random.default_rng(0).normal(0, 5, (100, 1, 1))
    assert np.abs(level(frames, method="auto").mean(axis=(1, 2))).max() < 0.06


def test_only_the_static_method_removes_stars():
    spots = spot_movie(shape=SHAPE, count=4, peak=8, step=0, speed=0.7)[0]
    frames, noise = noisy(spots + stars(40), drift=5), noisy(spots) - spots - 10
    assert level(frames, method="auto").mean(axis=0).max() > 35
    error = level(frames, method="static") - spots - noise
    assert rms(error) < 0.2
    assert abs(error[spots > 4].mean()) < 0.4


def test_growth_makes_counting_noise_even():
    frames = np.random.default_rng(0).poisson(20 + stars(500), SHAPE).astype(float)
    even = level(frames, method="static", growth=1 / 20, level=20.0)
    bright = stars(500)[0] > 200
    assert even[:, bright].std() == pytest.approx(20**0.5, rel=0.06)
    assert even[:, ~bright].std() == pytest.approx(20**0.5, rel=0.06)


def test_listed_sensors_lose_their_static_levels():
    random = np.random.default_rng(0)
    frames = random.normal(random.uniform(-80, -40, 7), 1, (200, 7))
    recording = levelled(model_with(method="static"), tj.open_recording(frames, axes="TS"))
    assert rms(next(recording.chunks(0, 0, 200))) == pytest.approx(1, abs=0.08)


def test_bad_cells_and_flashes_become_missing_and_nothing_else_does():
    frames = noisy(spot_movie(shape=SHAPE, count=5, peak=30, width=1.0)[0], slope=5)
    frames[[32, 50]] *= 2
    frames[70:] += 20  # A change that lasts is no flash.
    before, expected = frames.copy(), np.zeros(SHAPE, bool)
    expected[[32, 50]] = expected[:, 7, 3] = True
    result = level(frames, method="auto", bad_cells=[[3, 7]], skip_flashes=True)
    np.testing.assert_array_equal(np.isnan(result), expected)
    np.testing.assert_array_equal(frames, before)


EVERYTHING = {"skip_flashes": True, "growth": 0.05, "level": 10.0}


def awkward(length):
    frames = noisy(spot_movie(shape=(length, 12, 14), count=1, peak=5)[0], slope=3, drift=9)
    frames[31::45] += 30
    frames[64:96] = frames[:, 2, 3] = np.nan
    return frames


@given(
    method=st.sampled_from(["auto", "static"]),
    length=st.sampled_from([1, 33, 100, 140, 270, 530]),
    share=st.floats(0, 1),
    size=st.integers(1, 70),
)
def test_frames_do_not_depend_on_the_chunk_size_or_on_where_reading_starts(
    method, length, share, size
):
    frames, start = awkward(length), round(share * (length - 1))
    whole = level(frames, method=method, **EVERYTHING)
    assert whole.dtype == np.float32
    assert np.isnan(whole).mean() < np.isnan(frames).mean() + 0.04
    np.testing.assert_array_equal(
        level(frames, start, size, method=method, **EVERYTHING), whole[start:]
    )


@pytest.mark.parametrize("method", ["auto", "static"])
def test_an_iterator_gives_the_same_frames_as_an_array(method):
    frames = awkward(300)
    recording = levelled(model_with(method=method, **EVERYTHING), tj.open_recording(iter(frames)))
    result = np.concatenate(list(recording.chunks(0, 0, 7)))
    np.testing.assert_array_equal(result, level(frames, method=method, **EVERYTHING))


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"bad_cells": [[64, 0]]}, "inside the 64 columns"),
        ({"bad_cells": [[1.5, 0]]}, "whole"),
        ({"bad_cells": [[1, 2, 3]]}, "pairs"),
        ({"method": "auto", "growth": 0.1}, "needs background.level"),
    ],
)
def test_keys_that_cannot_apply_are_refused(keys, message):
    with pytest.raises(tj.InputError, match=message):
        level(np.zeros(SHAPE), **keys)
