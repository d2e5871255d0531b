import dataclasses
import tracemalloc

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import ndimage

import tiemb_jax as tj
from benchmarks.hard.targets import drawn
from tiemb_jax._background import blocks, follow, whitening
from tiemb_jax._background.level import follower_of, frame_changes
from tiemb_jax._maths import filters
from tiemb_jax._maths.stacks import Stack
from tiemb_jax._models.validate import checked

COUNT, SIDE, WIDTH = 40, 64, 1.4
TIME = np.arange(COUNT)
Y, X = np.indices((SIDE, SIDE))


def random():
    return np.random.default_rng(3)


def noise(count=COUNT):
    return random().normal(size=(count, SIDE, SIDE))


def matched(frames, width):
    return filters.matched(Stack.of(frames), width).host()


def whitened(frames, kernel):
    return whitening.whitened(Stack.of(frames), kernel).host()


def whitening_for(frames, quiet, width, **options):
    return whitening.whitening_for(Stack.of(frames), Stack.of(quiet), width, **options)


def lumps(size, seed=0):
    image = np.random.default_rng(seed).normal(size=(SIDE, SIDE))
    image = ndimage.gaussian_filter(image, size, mode="wrap")
    return image / image.std()


def spots(places, peaks, widths=WIDTH):
    places = np.broadcast_to(places, (COUNT, *np.shape(places)[-2:]))
    return drawn(places, *(np.broadcast_to(v, places.shape[:2]) for v in (peaks, widths)), SIDE)


def model_with(**keys):
    return checked(
        tj.Model(
            signal=tj.GaussianSpot(amplitude=1.0, width=WIDTH),
            noise=tj.GaussianNoise(sigma=1.0),
            motion=tj.Brownian(intensity=1.0),
            birth=tj.DataBirth(rate=0.1),
            background=tj.Background(
                **{"method": "auto", "follow": True, "measure_noise": True} | keys
            ),
        )
    )


def followed(frames, start=0, **keys):
    """The cleaned frames, their sigma and their poses."""
    rows = follower_of(model_with(**keys), tj.open_recording(frames)).frames(0, start)
    return tuple(map(np.stack, zip(*rows, strict=True)))


def assert_noise(frames, sigma):
    """A search sees white noise, in single frames and in what lasts."""
    scores = matched(frames / sigma, WIDTH)
    assert scores.std() == pytest.approx(1, abs=0.15)
    assert scores.max() < 6
    assert scores.mean(axis=0).max() < 1.2


def amplitude(frames, signal):
    return np.sum(frames * signal) / np.sum(signal**2)


CELL = 20 + 200 * np.exp(0.2 * lumps(4)) / (1 + np.exp(np.hypot(X - 32, Y - 32) - 24))
SCENES = {
    "bleaching": CELL * (0.3 + np.exp(-TIME / 15))[:, None, None],
    "late": CELL * (TIME >= 12)[:, None, None] + 4,
    "flickering": CELL * random().lognormal(0, 0.2, (COUNT, 1, 1)),
    "striped": 100 + 10 * (noise()[..., :1] + noise()[:, :1]),
    "hazy": 100 + 10 * np.array([lumps(14, seed) for seed in TIME]),
}


@pytest.mark.parametrize("name", SCENES)
def test_a_scene_goes_and_leaves_white_noise(name):
    assert_noise(*followed(np.random.default_rng(1).poisson(SCENES[name]))[:2])


def test_shot_noise_is_measured_against_the_level_in_each_frame():
    light = SCENES["bleaching"]
    _, sigma, _ = followed(500 + 3 * random().poisson(light))
    assert np.quantile(sigma / (3 * light**0.5), [0.05, 0.95]) == pytest.approx(1, abs=0.15)


@pytest.mark.parametrize("step", [0, 0.2, 0.6])
def test_slow_and_still_spots_stay_out_of_a_lumpy_scene(step):
    walks = np.cumsum(random().normal(0, step, (COUNT, 3, 2)), axis=0)
    signal = spots(walks + np.array([[22, 30], [40, 22], [38, 42]]), 100)
    frames, _, _ = followed(random().poisson(CELL + signal))
    assert amplitude(frames, signal) == pytest.approx(1, abs=0.2)


def test_a_still_spot_goes_on_request():
    signal = spots([[30, 30]], 10)
    assert abs(amplitude(followed(signal + noise(), method="static")[0], signal)) < 0.05


def test_stars_are_registered_and_go_through_drift_turning_and_seeing():
    shifts = np.outer(TIME, [0.15, -0.1]) + random().normal(0, 0.4, (COUNT, 2))
    shifts, angles = shifts - shifts[0], 5e-4 * TIME
    stars = (random().uniform(-36, 36, (40, 2)) @ [1, 1j]) * np.exp(1j * angles)[:, None]
    places = np.stack([stars.real, stars.imag], axis=-1) + 31.5 + shifts[:, None]
    seeing = 1 + 0.12 * np.sin(TIME / 3)[:, None]
    light = 100 + spots(places, np.geomspace(20, 1000, 40) / seeing**2, WIDTH * seeing)
    mover = spots((np.outer(TIME, [0.8, 0.5]) + 15)[:, None], 40)
    frames, sigma, poses = followed(random().poisson(light + mover), method="static", register=True)
    np.testing.assert_allclose(poses[:, 1::-1], shifts, atol=0.15)
    assert abs(poses[-1, 2]) == pytest.approx(angles[-1], rel=0.2)
    assert amplitude(frames, mover) == pytest.approx(1, abs=0.15)
    assert_noise(frames - mover, sigma)


def test_the_pattern_of_a_sensor_goes_although_the_light_changes():
    pattern = 3 * np.random.default_rng(5).normal(size=(SIDE, SIDE))
    frames, _, _ = followed(SCENES["late"] / 10 + pattern + noise())
    assert frames[:12].mean(axis=0).std() < pattern.std() / 3


def test_smoothed_noise_is_whitened_and_spots_keep_their_amplitude():
    smooth = ndimage.gaussian_filter(noise(), (0, 0.8, 0.8)) * 20
    quiet = np.ones(smooth.shape, bool)
    assert whitening_for(noise(), quiet, WIDTH) is None
    kernel = whitening_for(smooth, quiet, WIDTH)
    signal = spots([[30, 30]], 1)
    assert amplitude(whitened(signal, kernel), signal) == pytest.approx(1, abs=0.05)

    def likeness(values):
        return np.mean(values[..., 2:] * values[..., :-2]) / values.var()

    assert likeness(smooth) > 0.18 > 2 * abs(likeness(whitened(smooth, kernel)))


def test_whitening_twice_shows_a_spot_in_clutter_better_than_once():
    rough = ndimage.gaussian_filter(noise(), (0, 3, 3)) * 30 + noise()[::-1]
    signal, quiet = spots([[30, 30]], 1), np.ones(rough.shape, bool)
    kernels = (whitening_for(rough, quiet, WIDTH, twice=own) for own in (False, True))
    once, twice = (
        matched(whitened(signal, k), WIDTH).max() / matched(whitened(rough, k), WIDTH).std()
        for k in kernels
    )
    assert twice > 1.05 * once


def test_a_stated_variance_gives_each_cell_its_noise(tmp_path):
    sigma = np.where(random().random((SIDE, SIDE)) < 0.2, 5.0, 1.0)
    np.savez(tmp_path / "a.npz", frames=sigma * noise(), variance=sigma**2)
    np.testing.assert_allclose(followed(tmp_path / "a.npz")[1] / sigma, 1, atol=0.2)


def test_the_sigma_of_the_model_scales_what_is_measured():
    model = tj.changed(model_with(usual_sigma=1.0), {"noise.sigma": 2.0})
    changes = frame_changes(checked(model), np.full((1, 4, 4), 3.0), np.zeros((1, 3)))
    assert changes["noise.sigma"] == pytest.approx(6)


@pytest.fixture
def short_spans(monkeypatch):
    monkeypatch.setattr(follow, "_SPAN_FRAMES", (8, 12))


def drifting(count):
    scene = 100 + 8 * lumps(1.5)
    return np.array([np.roll(scene, k // 2, axis=1) for k in range(count)]) + noise(count)


@pytest.mark.parametrize("start", [5, 24, 38])
def test_frames_do_not_depend_on_where_reading_began(short_spans, start):
    frames = drifting(COUNT)
    whole = followed(frames, register=True)
    np.testing.assert_allclose(whole[2][:, 1], TIME // 2, atol=0.1)
    for own, part in zip(whole, followed(frames, start, register=True), strict=True):
        np.testing.assert_array_equal(part, own[start:])


@pytest.mark.slow
def test_an_iterator_streams_in_flat_memory(short_spans):
    def peak(count):
        frames = tj.open_recording(f for _ in range(count) for f in drifting(12))
        rows = follower_of(model_with(register=True), frames).frames(0, 0)
        tracemalloc.start()
        held = [tracemalloc.get_traced_memory()[0] for _ in rows]
        tracemalloc.stop()
        assert len(held) == 12 * count
        return max(held)

    peak(8)  # What is compiled stays in memory.
    assert peak(8) < 1.2 * peak(3)


@settings(max_examples=20)
@given(
    st.sampled_from([(1, 12, 12), (2, 6, 30), (9, 40), (7, 20, 20), (5, 6, 12, 12)]),
    st.sampled_from(["noise", "constant", "holes", "blank frames", "missing", "huge", "tiny"]),
    st.sampled_from(["auto", "static"]),
    st.booleans(),
)
def test_awkward_frames_keep_their_holes_and_gain_none(shape, kind, method, register):
    frames = random().normal(size=shape) * {"constant": 0, "huge": 1e9, "tiny": 1e-9}.get(kind, 1)
    frames[random().random(shape) < {"holes": 0.3, "missing": 1}.get(kind, 0)] = np.nan
    frames[1::2] *= np.nan if kind == "blank frames" else 1
    axes = "T" + "ZYX"[1 - len(shape) :]
    model = dataclasses.replace(
        model_with(method=method, register=register, measure_noise=kind != "constant"),
        noise=tj.GaussianNoise(sigma={"huge": 1e9, "tiny": 1e-9}.get(kind, 1.0)),
    )
    (span,) = follower_of(model, tj.open_recording(frames, axes=axes)).spans(0, 0)
    np.testing.assert_array_equal(np.isfinite(span.frames), np.isfinite(frames))
    assert np.all(np.isfinite(span.sigma) & (span.sigma > 0))


@pytest.mark.parametrize("shape", [(13, 13), (3, 5), (1, 31)])
def test_the_whitening_is_scipys_convolution(shape):
    kernel = random().normal(size=shape)
    expected = ndimage.convolve(noise(2), kernel[None], mode="reflect")
    np.testing.assert_allclose(whitened(noise(2), kernel), expected, atol=1e-4)


def test_a_local_plane_is_exact_at_the_border():
    found = filters.local_plane(Stack.of((2.0 * X - Y)[None]), 9).host()[0]
    np.testing.assert_allclose(found, 2 * X - Y, atol=1e-2)


@pytest.mark.parametrize("move", [(3, -5), (70, 101)])
def test_large_frames_are_registered_to_a_fraction_of_a_cell(move):
    scene = ndimage.gaussian_filter(random().normal(size=(420, 700)), 1.5) * 30
    frames = np.array([scene[:300, :500], scene[move[0] :, 9 + move[1] :][:300, :500]] * 2)
    poses = followed(frames + random().normal(size=frames.shape), register=True)[2]
    np.testing.assert_allclose(poses[1], [-move[0], -9 - move[1], 0], atol=0.1)


def test_blocks_give_what_whole_frames_do(monkeypatch):
    scene = 100 + 30 * np.tile(lumps(4), (2, 3))
    frames = np.array([np.roll(scene, k // 3, axis=1) for k in range(16)])
    frames += random().normal(size=frames.shape)
    whole = followed(frames, register=True)
    monkeypatch.setattr(blocks, "_WHOLE", 0)
    monkeypatch.setattr(blocks, "_BLOCK", 140**2)
    parts = followed(frames, register=True)
    assert 0 < np.std(parts[0] - whole[0]) < 0.25
    assert np.quantile(parts[1] / whole[1], [0.02, 0.98]) == pytest.approx(1, abs=0.25)


def test_a_whitening_filter_needs_a_middle():
    with pytest.raises(tj.InputError, match="odd length"):
        model_with(whitening=np.ones((2, 3)))


@pytest.mark.parametrize(
    "change", [{"background.method": "none"}, {"background.growth": 0.1, "background.level": 1}]
)
def test_a_followed_model_still_serves_with_another_background(change):
    model = checked(tj.changed(model_with(register=True, carried=True), change))
    assert follower_of(model, tj.open_recording(noise())) is None
    assert not model.background.carried
