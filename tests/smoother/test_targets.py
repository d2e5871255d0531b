"""Kinds of target, learnt with no settings. Each goes from frames to tracks."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import ndimage, special

import tiemb_jax as tj
from benchmarks.hard.movies import movie
from tests.smoother.films import CORNERS, FRAMES, SIDE, assert_follows, film, gaussian, walks
from tiemb_jax._background.blank import on_blank
from tiemb_jax._maths.stacks import Stack
from tiemb_jax._models.validate import checked
from tiemb_jax._pipeline.tiles import cuts_of
from tiemb_jax._pipeline.timeline import Timeline

TIME = np.arange(FRAMES)[:, None]


def followed(frames, truth, **options):
    recording = tj.open_recording(frames, **options)
    model = tj.estimate_model(recording)
    tracks = tj.track(recording, model)
    assert_follows(truth, tracks)
    return model, tracks


def test_a_clean_film_gets_the_simple_model():
    model, _ = followed(*film(walks()))
    assert model.state_names == ("x", "y")
    assert model.signal.blinking is model.signal.halo is model.birth.flashes is None


@pytest.mark.slow
def test_brightness_over_200_to_1_is_measured_under_skirts(caplog):
    peaks = np.array([50, 300, 1500, 10_000])
    frames, truth = film(walks(), peaks, profile=lambda q: gaussian(q) + 0.05 * gaussian(q / 9))
    model, tracks = followed(frames, truth)
    assert np.sort(tj.summarise(tracks, model)["brightness"]) == pytest.approx(peaks, rel=0.2)
    assert "does not fit" not in caplog.text


@pytest.mark.slow
def test_each_has_its_own_width_as_it_leaves_focus():
    widths = 1.2 + 1.3 * np.sin(TIME / 6 + np.arange(4)) ** 4
    _, tracks = followed(*film(walks(), 600 / widths**2, widths))
    first = tracks[(tracks["x"] < 24) & (tracks["y"] < 24)]
    assert first["width"] == pytest.approx(widths[:, 0], rel=0.15)


@pytest.mark.slow
def test_a_saturated_spot_and_a_large_one_give_one_track_each():
    frames, truth = film(walks(), [20_000, 120, 120, 120], [1.3, 1.3, 1.3, 4])
    followed(np.minimum(frames, 1023), truth)


@pytest.mark.slow
def test_discs_give_one_track_each():
    followed(*film(walks(), 300, profile=lambda q: special.expit(8 - 2.5 * np.sqrt(q))))


def test_two_that_overlap_give_two():
    places = walks()
    places[:, 1] = places[:, 0] + [2, 0] + np.linspace(-5, 5, FRAMES)[:, None] * [0, 1]
    followed(*film(places))


@pytest.mark.slow
def test_two_that_stay_together_give_two():
    places = walks()
    places[:, 1] = places[:, 0] + [2, 3.5]
    followed(*film(places, [1500, 500, 300, 300]))


@pytest.mark.slow
def test_a_tail_that_every_spot_has_is_no_target():
    places, peaks = walks(), np.array([2000, 900, 1400, 3000])
    frames, _ = film(
        np.concatenate([places, places + np.r_[2.5, 3.5]], 1), np.r_[peaks, 0.06 * peaks]
    )
    followed(frames, film(places)[1])


@pytest.mark.slow
def test_the_rings_of_diffraction_are_no_targets():
    def airy(squares):
        radius = 1.38 * np.sqrt(squares)
        return (2 * special.j1(radius) / radius) ** 2

    followed(*film(walks(), [200, 1000, 5000, 10_000], profile=airy))


@pytest.mark.slow
def test_both_polarities_are_found():
    model, tracks = followed(*film(walks(), [120, -90, -90, 120]))
    assert model.signal.polarity == "both"
    assert np.array_equal(tracks["amplitude"] > 0, (tracks["x"] < 24) == (tracks["y"] < 24))


@pytest.mark.slow
def test_a_flash_is_an_event_and_a_cosmic_ray_is_not():
    peaks = np.c_[np.full((FRAMES, 2), 120), 400 * (np.arange(2, 22, 3) == TIME)]
    flashes = np.c_[[24, 40, 30, 42, 24, 36, 28], [5, 40, 24, 12, 42, 28, 12]]
    frames, truth = film(walks(starts=np.r_[CORNERS[:2], flashes]), peaks)
    for number in range(1, 23, 3):
        frames[number, 2 * number, 20 + np.arange(number % 4 + 1)] += 900
    frames[:, 44, 3] += 500
    assert followed(frames, truth)[0].birth.flashes == pytest.approx(7 / FRAMES, rel=0.3)


@pytest.mark.slow
def test_steps_of_three_widths_are_followed():
    places = walks(step=2.7, starts=2 * CORNERS)
    followed(*film(4 + np.abs(88 - np.abs(92 - places)), side=96))


@pytest.mark.slow
def test_a_few_wrong_links_buy_no_modes_of_motion():
    model = tj.estimate_model(movie("stars", 806).frames, {"background.method": "static"})
    assert isinstance(model.motion, tj.ConstantVelocity)


@pytest.mark.slow
def test_time_stamps_are_read():
    gaps = np.resize([1, 1, 1, 9], FRAMES)
    frames, truth = film(walks(step=0.3 * gaps[:, None, None] ** 0.5))
    model, _ = followed(frames, truth, times=np.cumsum(gaps))
    assert model.motion.intensity == pytest.approx(0.09, rel=0.25)


@pytest.mark.parametrize(
    ("axes", "starts", "side"),
    [("TX", [[20], [60], [100]], 128), ("TZYX", [[5, 5, 6], [14, 13, 6], [8, 13, 14]], 20)],
)
@pytest.mark.slow
def test_unequal_blinking_targets_in_a_profile_or_a_volume(axes, starts, side):
    peaks = [80, 800, 5000] * ((TIME + 2 * np.arange(3)) % 11 < 9)
    model, _ = followed(*film(walks(0, 0.25, np.array(starts)), peaks, side=side), axes=axes)
    assert model.signal.blinking is not None


def rings():
    distance = np.sqrt(np.square(np.indices((SIDE, SIDE)).T - CORNERS[2:, None, None]).sum(3)).mT
    ring = 30 * gaussian((distance - 6) ** 2 / 2.25).sum(axis=0)
    return np.array([ndimage.shift(ring, move) for move in walks(3, 0.2, np.zeros((1, 2)))[:, 0]])


@pytest.mark.slow
def test_rings_carry_no_track():
    followed(*film(walks()[:, :2], light=150 + rings()))


@pytest.mark.parametrize("scene", ["none", "rings", "slope", "pattern", "still blob"])
def test_only_frames_with_no_scene_are_blank(scene):
    y, x = np.indices((SIDE, SIDE))
    light = {
        "none": 0,
        "rings": rings(),
        "slope": x,
        "pattern": np.random.default_rng(0).normal(0, 5, x.shape),
        "still blob": 200 * gaussian(((x - 24) ** 2 + (y - 34) ** 2) / 12),
    }[scene]
    frames = Stack.of(film(walks()[:, :2], light=150 + light)[0])
    assert (on_blank(frames, 1) is None) == (scene != "none")


def test_a_target_keeps_its_track_across_the_border_of_two_tiles():
    places = np.stack([20 + 0 * TIME, 138 + TIME], axis=2) + walks(
        step=0.2, starts=np.zeros((1, 2))
    )
    y, x = np.ogrid[:40, :300]
    squares = (y - places[..., :1]) ** 2 + (x - places[..., 1:]) ** 2
    frames = 8 * gaussian(squares / 1.7) + np.random.default_rng(0).normal(size=squares.shape)
    model = tj.Model(
        signal=tj.GaussianSpot(amplitude=8.0, width=1.3),
        noise=tj.GaussianNoise(sigma=1.0),
        motion=tj.Brownian(intensity=0.6),
        birth=tj.DataBirth(rate=0.1),
        filter=tj.Filter(settle=True),
    )
    tracks = tj.track(frames, model)
    assert tracks.count == 1
    assert tracks["x"] == pytest.approx(places[:, 0, 1], abs=0.5)


@pytest.mark.slow
def test_four_dim_targets_on_one_place_gain_by_the_smoother():
    keys = {"birth.rate": 0.05, "birth.speed": 3.2, "signal.amplitude": 5}
    model, errors = tj.changed(tj.crossing_model(), keys), []
    for seed in range(4):
        frames = tj.simulate(model, truth := tj.crossing_truth(seed), seed=seed)
        ways = (
            tj.track(frames, tj.changed(model, {"filter.smooth": own})) for own in (True, False)
        )
        errors.append([tj.score(truth, own, cutoff=10, switch_penalty=1).total for own in ways])
    smoothed, filtered = np.mean(errors, axis=0)
    assert smoothed < 0.9 * filtered


@given(st.integers(1, 3000), st.sampled_from([(256, 0), (128, 16), (32, 4)]))
def test_tiles_report_each_cell_once_and_see_a_margin_around_it(count, tile):
    (side, margin), cells = tile, np.arange(count)
    cuts = cuts_of(count, side, margin)
    reported = np.array([(cells >= cut.low) & (cells < cut.high) for cut in cuts])
    assert (reported.sum(axis=0) == 1).all()
    for cut, own in zip(cuts, reported, strict=True):
        given, own = cells[cut.cells], cells[own]
        assert len(given) <= side
        assert (given[0], given[-1]) == (max(own[0] - margin, 0), min(own[-1] + margin, count - 1))


@pytest.mark.slow
def test_a_target_that_no_frame_shows_keeps_its_track_across_the_border_of_two_tiles():
    """The cells are not square, and the period is not 1."""
    places = np.array([20, 60]) + np.outer(np.arange(64), [0.1, 0.4])
    y, x = np.ogrid[:40, :150]
    squares = (y - places[:, :1, None]) ** 2 + (x - places[:, 1:, None]) ** 2
    frames = 0.6 * np.exp(-squares / 4.5) + np.random.default_rng(0).normal(size=squares.shape)
    model = tj.Model(
        geometry=tj.Grid(spacing=[2.0, 3.0]),
        signal=tj.GaussianSpot(amplitude=0.6, width=[3.0, 4.5]),
        noise=tj.GaussianNoise(sigma=1.0),
        motion=tj.ConstantVelocity(intensity=1e-5, period=0.5, survival=0.999),
        birth=tj.DataBirth(rate=0.001, initial=1, speed=1.2),
        filter=tj.Filter(settle=True),
    )
    assert Timeline(checked(model), tj.open_recording(frames)).tiling.moving
    tracks = tj.track(frames, model)
    assert tracks.count == 1 and len(tracks) > 56
    assert tracks["x"] / 2 == pytest.approx(places[tracks["frame"], 1], abs=1)
    assert tracks["vx"] == pytest.approx(1.6, abs=0.15)
