import dataclasses
import logging

import numpy as np
import pytest
from scipy import ndimage, stats

import tiemb_jax as tj
from benchmarks.hard.movies import movie
from benchmarks.movies import noisy, spot_movie
from tiemb_jax._background.level import follower_of
from tiemb_jax._background.registration import detail_of, registered, scene_moves
from tiemb_jax._background.separate import centred
from tiemb_jax._learning.chance import among_counts, skewness_of
from tiemb_jax._learning.known import NothingFound
from tiemb_jax._maths.stacks import Stack
from tiemb_jax._models.validate import checked

SHAPE = (48, 80, 80)


def spots(**keys):
    return spot_movie(**{"shape": SHAPE, "count": 8, "peak": 4} | keys)[0]


def random():
    return np.random.default_rng(7)


def magnitudes(signal):
    real, imaginary = random().normal(size=(2, *signal.shape))
    return np.hypot(signal + real, imaginary)


def measured_sigma(model, frames):
    spans = follower_of(checked(model), tj.open_recording(frames)).spans(0, 0)
    return np.concatenate([span.sigma for span in spans])


def assert_spots(model, peak=4, width=1.5, tolerance=0.1):
    assert model.signal.amplitude == pytest.approx(peak, rel=tolerance)
    assert model.signal.width == pytest.approx(width, rel=tolerance)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("width", "peak", "step"), [(1, 1.5, 0.2), (1.5, -1.5, 0.7), (1, 20, 2), (3, 1, 1.5)]
)
def test_spots_and_steps_are_recovered_over_a_changing_background(width, peak, step):
    frames = noisy(spots(width=width, peak=peak, step=step), slope=10, drift=5)
    model = tj.estimate_model(frames)
    assert_spots(model, abs(peak), width)
    assert model.signal.polarity == ("dark" if peak < 0 else "bright")
    assert model.signal.amplitude_spread is None
    assert isinstance(model.motion, tj.Brownian)
    assert model.motion.intensity**0.5 == pytest.approx(step, rel=0.2)
    assert 0.97 < model.noise.sigma < 1.25
    assert 3 < model.birth.initial < 9


def test_steady_velocities_are_recognised():
    model = tj.estimate_model(noisy(spots(step=0, speed=0.7, peak=2.5)))
    assert isinstance(model.motion, tj.ConstantVelocity)
    assert model.birth.speed == pytest.approx(0.7, rel=0.35)
    assert model.motion.intensity < 0.02


def test_unequal_amplitudes_and_widths_are_recognised():
    model = tj.estimate_model(noisy(spots(width=(1.1, 2.0), peak=8, spread=0.4, count=12)))
    assert model.signal.width == pytest.approx([1.1, 2.0], rel=0.1)
    assert 0.2 < model.signal.amplitude_spread / model.signal.amplitude < 0.6


@pytest.mark.parametrize("shape", [(3, 80, 80), (80, 16, 16)])
def test_short_recordings_and_small_frames_suffice(shape):
    frames = spots(shape=shape, count=8 if shape[0] == 3 else 1, peak=8, step=0.3)
    assert_spots(tj.estimate_model(noisy(frames)), 8)


def test_a_drawing_with_no_noise_is_served():
    assert_spots(tj.estimate_model(spots()))


@pytest.mark.slow
def test_a_counting_camera_gets_noise_that_grows_with_the_signal():
    frames = (100 + 2 * random().poisson(5 + spots(peak=30))).astype(np.uint16)
    noise = tj.estimate_model(frames).noise
    assert noise.covariance_of(noise.spread(40.0)) == pytest.approx(20 + 2 * 40, rel=0.3)
    model = tj.estimate_model(frames, {"noise.model": "poisson"})
    assert_spots(model, 60)
    assert model.noise.gain == pytest.approx(2, rel=0.25)
    assert model.noise.covariance_of(0.0) == pytest.approx(20, rel=0.2)


def test_radar_magnitudes_get_rice_noise_and_keep_their_level():
    model = tj.estimate_model(magnitudes(spots()))
    assert isinstance(model.noise, tj.RiceNoise)
    assert model.noise.sigma == pytest.approx(1, rel=0.03)
    assert model.background.method == "none"
    assert_spots(model)


def test_noise_that_differs_over_the_frame_is_measured_in_each_cell():
    sigma = np.linspace(1, 2.5, 80)
    frames = spots(peak=8) + sigma * random().normal(size=SHAPE)
    assert np.abs(measured_sigma(tj.estimate_model(frames), frames) / sigma - 1).mean() < 0.12


def test_stars_are_ignored_on_request_and_so_is_their_noise():
    stars = spots(seed=3, shape=(1, 80, 80), peak=600, count=6)
    frames = random().poisson(25 + stars + spots(peak=20, step=0, speed=0.8)).astype(np.float32)
    model = tj.estimate_model(frames, {"background.method": "static"})
    assert_spots(model, 20, tolerance=0.2)
    ratios = measured_sigma(model, frames) / np.sqrt(25 + stars)
    for cells in (stars[0] < 1, stars[0] > 100):
        assert np.median(ratios[:, cells]) == pytest.approx(1, rel=0.2)


def test_hot_and_stuck_cells_are_listed_despite_missing_values():
    frames = noisy(spots())
    frames[random().random(SHAPE) < 0.05] = frames[5] = frames[:, 60:, :10] = np.nan
    frames[:, 20, 30] += 5
    frames[:, 40, 0] = 0
    model = tj.estimate_model(frames)
    assert model.background.bad_cells.tolist() == [[30, 20], [0, 40]]
    assert_spots(model)


def flashes(shape):
    frames = noisy(np.zeros(shape), slope=10)
    frames[:, 9, 9] += 50
    frames[20, 30, 30] += 500
    frames[30] += spots(shape=(1, *shape[1:]), count=3, peak=40)[0]
    frames[40] *= 3
    return frames


NOISES = {
    "drifting": lambda shape: noisy(np.zeros(shape), slope=30, drift=10),
    "few counts": lambda shape: random().poisson(0.1, shape),
    "magnitudes": lambda shape: magnitudes(np.zeros(shape)),
    "long tails": lambda shape: random().laplace(size=shape),
    "blurred": lambda shape: ndimage.gaussian_filter(random().normal(size=shape), 1),
    "fixed pattern": lambda shape: noisy(np.zeros(shape)) + random().normal(size=shape[1:]),
    "flashes": flashes,
    "constant": np.ones,
    "missing": lambda shape: np.full(shape, np.nan),
}


@pytest.mark.slow
@pytest.mark.parametrize("kind", NOISES)
def test_nothing_is_found_in_noise(kind):
    with pytest.raises(NothingFound, match="Found no targets"):
        tj.estimate_model(NOISES[kind]((48, 64, 64)))


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(20, 24))
def test_chains_of_photons_and_noise_that_lasts_are_not_targets(seed):
    random, shape = np.random.default_rng(seed), (48, 64, 64)
    for frames in (
        random.poisson(0.1, shape),
        ndimage.gaussian_filter(random.normal(size=shape), 1),
    ):
        with pytest.raises(NothingFound):
            tj.estimate_model(frames)


@pytest.mark.slow
@pytest.mark.parametrize("kind", ["few counts", "blurred"])
def test_spots_are_still_found_in_such_noise(kind):
    light, shape = spots(shape=(48, 64, 64), count=4, peak=1, width=1.5, step=0.5), (48, 64, 64)
    if kind == "few counts":
        frames = random().poisson(0.1 + 1.2 * light)
    else:
        frames = light + NOISES[kind](shape)
    assert tj.estimate_model(frames).signal.width == pytest.approx(1.5, rel=0.25)


@pytest.mark.parametrize(("count", "mean"), [(3, 0.1), (9, 2.0), (150, 100.0)])
def test_a_ratio_among_counts_is_that_of_two_poisson_laws(count, mean):
    exact = stats.poisson.logpmf(count, count) - stats.poisson.logpmf(count, mean)
    assert among_counts((count - mean) ** 2 / mean / 2, mean**-0.5) == pytest.approx(exact)


def test_the_skewness_of_a_matched_filter_is_measured_from_the_cells():
    noise = (random().poisson(0.5, (48, 128, 128)) - 0.5) / 0.5**0.5
    filtered = ndimage.gaussian_filter(noise, (0, 1.2, 1.2), mode="wrap")
    measured = skewness_of(Stack.of(noise.astype(np.float32)), 1.2)
    assert measured == pytest.approx(stats.skew(filtered, None), rel=0.15)


@pytest.mark.slow
def test_nothing_is_found_in_a_hundred_frames_of_white_noise():
    with pytest.raises(NothingFound):
        tj.estimate_model(random().normal(100, 20, (100, 128, 128)))


def test_a_known_width_and_amplitude_give_a_model_even_if_nothing_is_found():
    known = {"signal.width": 1.2, "signal.amplitude": 0.8}
    model = tj.estimate_model(3 * noisy(np.zeros(SHAPE)), known)
    assert (model.signal.width, model.signal.amplitude) == (1.2, 0.8)
    assert model.noise.sigma == pytest.approx(3, rel=0.03)


@pytest.mark.slow
def test_estimates_are_in_the_units_that_the_user_gives():
    frames = noisy(spots(step=0, speed=0.7))
    plain = tj.estimate_model(frames)
    known = {"grid.spacing": [0.5, -0.5], "motion.period": 0.1, "filter.lscan": 3}
    model = tj.estimate_model(1e-6 * frames, known)
    assert model.filter.lscan == 3
    assert_spots(model, 1e-6 * plain.signal.amplitude, 0.5 * plain.signal.width, 0.02)
    assert model.birth.speed == pytest.approx(5 * plain.birth.speed, rel=0.02)
    assert model.motion.intensity == pytest.approx(250 * plain.motion.intensity, rel=0.02)


def test_known_kinds_win_and_the_rest_suits_them():
    frames = 100 + 2.0 * random().poisson(50 + spots(peak=30))
    known = {"noise.gain": 2, "background.method": "none", "motion.model": "constant-velocity"}
    model = tj.estimate_model(frames, known)
    assert isinstance(model.motion, tj.ConstantVelocity)
    assert model.noise.mean_of(0.0) == pytest.approx(200, rel=0.01)
    assert model.noise.covariance_of(0.0) == pytest.approx(200, rel=0.15)
    assert_spots(model, 60)


def test_a_known_polarity_picks_its_own_spots():
    frames = noisy(spots(peak=8) + spots(seed=1, peak=-3, width=1.1))
    assert_spots(tj.estimate_model(frames, {"signal.polarity": "dark"}), 3, 1.1, 0.15)


@pytest.mark.slow
def test_a_long_recording_of_large_frames_is_only_sampled():
    corner, read = spots(shape=(32, 80, 80)), []

    def chunks(run, start, size):
        read.append(size)
        frames = random().standard_normal((size, 300, 400), np.float32)
        frames[:, -80:, -80:] += corner[:size]
        yield frames

    recording = tj.open_recording(np.zeros((2, 300, 400)))
    model = tj.estimate_model(dataclasses.replace(recording, frames=10**6, chunks=chunks))
    assert read == [32, 16, 16, 16]
    assert_spots(model)


@pytest.mark.slow
def test_targets_that_change_late_are_in_the_sample(caplog):
    parts = (
        spots(seed=k, shape=(256, 48, 48), count=3, step=0.2 + 0.6 * k, peak=8) for k in (0, 1)
    )
    with caplog.at_level(logging.INFO, "tiemb_jax"):
        motion = tj.estimate_model(noisy(np.concatenate(list(parts)))).motion
    assert "frames 0 to 255, frames 384 to 511" in caplog.text
    assert [motion.still**0.5, motion.intensity**0.5] == pytest.approx([0.2, 0.8], rel=0.2)


def test_targets_that_come_late_are_found():
    frames = np.concatenate([np.zeros((270, 24, 24)), spots(shape=(30, 24, 24), count=1, peak=6)])
    assert_spots(tj.estimate_model(noisy(frames)), 6, tolerance=0.15)


def test_what_was_assumed_is_logged_and_can_be_saved(caplog, tmp_path):
    with caplog.at_level(logging.INFO, "tiemb_jax"):
        model = tj.estimate_model(iter(noisy(spots())), {"signal.width": 1.25})
    assert "width 1.25" in caplog.text and "brownian" in caplog.text
    tj.save_model(model, tmp_path / "model.toml")
    assert tj.load_model(tmp_path / "model.toml") == model


@pytest.mark.parametrize(
    ("shape", "axes", "known", "message"),
    [
        ((50, 25), "TS", {}, "needs a model file"),
        ((50, 25), None, {}, "needs a model file"),
        ((9, 20, 20), None, {"signal.shape": "rssi"}, "needs a model file"),
        ((9, 20, 20), None, {"signal.widht": 2}, "Did you mean 'width'"),
        ((9, 20, 20), None, {"signal.width": -1}, "above 0"),
    ],
)
def test_what_cannot_be_estimated_is_refused(shape, axes, known, message):
    with pytest.raises(tj.InputError, match=message) as error:
        tj.estimate_model(random().normal(size=shape), known, axes=axes)
    assert not isinstance(error.value, NothingFound)


@pytest.mark.parametrize(
    ("kind", "seed", "moves"),
    [("unequal", 3501, False), ("stars", 3400, True), ("stars", 3601, True)],
)
def test_one_bright_spot_is_no_scene_and_stars_that_leave_the_view_still_are(kind, seed, moves):
    detail = detail_of(centred(movie(kind, seed).frames.astype(np.float32)))
    assert scene_moves(detail, registered(detail)[0]) == moves
