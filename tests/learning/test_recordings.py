import functools

import numpy as np
import pytest
import tifffile

import tiemb_jax as tj
from benchmarks.colloid import PUBLISHED_SLOPE, displacement_slope, measures, recall, with_noise
from benchmarks.hard.movies import movie
from benchmarks.movies import noisy, spot_movie

TRACKPY_ON_DIM_MOVIE = 5.63
# The same sizes for every model of the colloid, so that the step is compiled once.
SIZES = {"filter.window": 18, "filter.capacity": 256}


@functools.cache
def colloid(folder, case):
    frames = tifffile.imread(folder / "crop.tif")
    frames = with_noise(frames) if case == "noisy" else frames
    given = tj.load_model(folder / "model.toml")
    model = given if case == "given" else tj.estimate_model(frames)
    tracks = tj.track(frames, tj.changed(model, SIZES))
    return measures(tj.load_tracks(folder / "trackpy_bright.csv"), tracks)


@pytest.mark.slow
@pytest.mark.parametrize("case", ["given", "estimated", "noisy"])
def test_the_colloid_gives_trackpys_bright_particles_and_the_published_slope(recordings, case):
    figures = colloid(recordings / "bulk_water", case)
    assert figures["recall"] >= 0.95
    assert figures["slope"] == pytest.approx(PUBLISHED_SLOPE, rel=0.2)


@pytest.mark.slow
@pytest.mark.parametrize("case", ["given", "estimated", "noisy"])
def test_the_colloid_has_at_most_150_estimates_in_a_frame(recordings, case):
    assert colloid(recordings / "bulk_water", case)["most_per_frame"] <= 150


@pytest.mark.slow
def test_the_dim_movie_is_tracked_far_better_than_by_trackpy(recordings):
    tracks = tj.track(recordings / "dim_movie" / "frames.tif")
    truth = tj.load_tracks(recordings / "dim_movie" / "truth.csv")
    error = tj.score(truth, tracks, cutoff=3, switch_penalty=2, steps=60).total / 60**0.5
    assert error <= 0.7 * TRACKPY_ON_DIM_MOVIE


@pytest.mark.slow
def test_hot_pixels_and_flashes_of_the_whole_frame_do_not_become_tracks():
    spots, truth = spot_movie(3, shape=(48, 64, 64), count=3, peak=4, step=0.4)
    frames = noisy(spots, slope=8)
    frames[:, 3, 3] += 40
    frames[:, 60, 30] += 3
    frames[10, 30, 2] += 300
    frames[20] *= 2
    y, x = np.ogrid[:64, :64]
    frames[30] += 12 * np.exp(-((x - 60) ** 2 + (y - 5) ** 2) / 4.5)
    tracks = tj.track(frames)
    event = (tracks["frame"] == 30) & (np.hypot(tracks["x"] - 60, tracks["y"] - 5) < 1)
    assert tracks[~event].count == truth.count == tracks.count - 1
    assert recall(truth, tracks) > 0.95


@pytest.mark.slow
def test_pure_noise_gives_no_tracks_and_says_so(caplog):
    assert tj.track(noisy(np.zeros((100, 128, 128)), 4)).count == 0
    assert "Found no targets" in caplog.text


def test_the_colloid_measures_give_the_answers_of_a_known_walk():
    places = np.cumsum(np.random.default_rng(0).normal(0.3, 0.5, (2, 200, 100)), axis=2)
    track, frame = np.indices((200, 100)).reshape(2, -1)
    table = {"track": track, "frame": frame, "x": places[0].ravel(), "y": places[1].ravel()}
    walk = tj.Tracks(table)
    assert displacement_slope(walk) == pytest.approx(2 * 0.25 * 24 / 2.85**2, rel=0.08)
    assert recall(walk, walk[frame < 40]) == 0.4


@pytest.mark.slow
@pytest.mark.parametrize("name", ["asteroid", "infrared_cloud"])
def test_one_track_follows_the_mover_of_a_real_scene(recordings, name):
    folder = recordings / "recordings" / name
    model = tj.estimate_model(folder / "frames.npz", {"background.method": "static"})
    tracks = tj.track(folder / "frames.npz", model)
    reference = tj.load_tracks(folder / "reference.csv")
    assert max(recall(reference, tracks[tracks["track"] == n]) for n in set(tracks["track"])) >= 0.9
    assert tracks.count <= 3


@pytest.mark.slow
def test_yeast_gives_spots_in_the_cell_once_the_laser_is_on(recordings):
    path = recordings / "recordings" / "yeast" / "frames.tif"
    model = tj.estimate_model(path)
    tracks = tj.track(path, model)
    assert np.max(model.signal.width) < 3 and tracks.count >= 2 and len(tracks) >= 80
    assert tracks["frame"].min() >= 27
    assert np.mean(np.hypot(tracks["x"] - 27, tracks["y"] - 68) < 27) > 0.75


@pytest.mark.slow
@pytest.mark.parametrize("kind", ["cell", "late", "smoothed", "cloud"])
def test_a_hard_scene_without_targets_gives_no_model(kind):
    film = movie(kind, 50, empty=True)
    with pytest.raises(tj.InputError, match="Found no targets"):
        tj.estimate_model(film.frames, {"background.method": "static"} if film.moving_only else {})
