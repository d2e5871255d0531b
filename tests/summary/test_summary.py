import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import tiemb_jax as tj
from benchmarks.movies import spot_movie


def walks(count=150, frames=40, *, seed=0, error=0.3, stated=True, blur=False, drift=0.0):
    """Brownian tracks with D = 0.125, as measured."""
    random = np.random.default_rng(seed)
    fine = np.cumsum(random.normal(0, 0.5 / 10**0.5, (2, count, frames * 10)), axis=2)
    fine = fine.reshape(2, count, frames, 10)
    errors = error * random.lognormal(0, 0.4 * stated, fine.shape[:3])
    places = (fine.mean(axis=3) if blur else fine[..., 0]) + errors * random.normal(
        size=errors.shape
    )
    places += drift * np.cumsum(1 + random.normal(size=(2, 1, frames)), axis=2)
    columns = dict(zip(("track", "frame"), np.indices((count, frames)).reshape(2, -1), strict=True))
    for axis, own, sigma in zip("xy", places, errors, strict=True):
        columns[axis] = own.ravel()
        if stated:
            columns |= {f"measured_{axis}": own.ravel(), f"measured_sigma_{axis}": sigma.ravel()}
    return tj.Tracks(columns)


@pytest.mark.parametrize(
    "keys", [{}, {"stated": False}, {"blur": True, "error": 0.05}, {"drift": 0.5}, {"error": 0.6}]
)
def test_diffusion_and_displacement_are_unbiased_and_the_errors_honest(keys):
    tracks = walks(**keys)
    summary, curve = tj.summarise(tracks), tj.mean_squared_displacement(tracks)
    assert summary["diffusion"].mean() == pytest.approx(0.125, rel=0.1)
    assert summary["diffusion"].std() == pytest.approx(summary["diffusion_error"].mean(), rel=0.3)
    assert curve["msd"][1:6] == pytest.approx(0.5 * curve["time"][1:6], rel=0.12)


def test_exact_positions_give_the_textbook_values_and_trackpys_displacements():
    trackpy, tracks = pytest.importorskip("trackpy"), walks(3, error=1e-5, seed=2)
    squares = np.diff(np.reshape([tracks["x"], tracks["y"]], (2, 3, -1))) ** 2
    summary, curve = tj.summarise(tracks), tj.mean_squared_displacement(tracks)
    assert summary["diffusion"] == pytest.approx(squares.mean(axis=(0, 2)) / 2, rel=1e-3)
    assert summary["diffusion_error"] == pytest.approx(summary["diffusion"] / 39**0.5, rel=0.05)
    assert summary["speed"] == pytest.approx(np.sqrt(squares.sum(axis=0)).mean(axis=1))
    theirs = trackpy.emsd(tj.to_pandas(tracks), 1, 1, 10)
    assert curve["msd"][:10] == pytest.approx(theirs.to_numpy(), rel=1e-3)


@settings(max_examples=8)
@given(st.integers(0, 99), st.sampled_from([1e-6, 1e4]))
def test_units_and_the_order_of_rows_do_not_matter(seed, unit):
    tracks = walks(4, 12, seed=seed)
    scaled = {n: v if n in ("track", "frame") else unit * v for n, v in tracks.to_dict().items()}
    shuffled = tj.Tracks(scaled)[np.random.default_rng(seed).permutation(len(tracks))]
    expected = tj.summarise(tracks)["diffusion"]
    assert tj.summarise(shuffled)["diffusion"] / unit**2 == pytest.approx(expected, 0.01, 1e-4)


def test_gaps_and_uneven_times_count_as_the_time_that_they_take():
    kept = np.flatnonzero(np.arange(80) % 8 < 5)
    tracks = walks(frames=80)
    tracks = tracks[np.isin(tracks["frame"], kept)]
    packed = tj.Tracks(tracks.to_dict() | {"frame": np.searchsorted(kept, tracks["frame"])})
    for summary in (tj.summarise(tracks), tj.summarise(packed, times=7.0 * kept)):
        assert summary["diffusion"].mean() == pytest.approx(0.125, rel=0.07)
    with pytest.raises(tj.InputError, match="one rising number for each frame"):
        tj.summarise(packed, times=[0, 1])


@pytest.mark.parametrize("rows", [0, 1, 2])
def test_the_smallest_tables_are_served(rows):
    tracks = walks(1, 2)[:rows]
    assert np.isfinite(tj.summarise(tracks)["diffusion"]).tolist() == [rows == 2] * (rows > 0)
    assert len(tj.mean_squared_displacement(tracks)["msd"]) == (rows == 2)


@pytest.mark.slow
def test_dim_targets_get_their_diffusion_although_their_smoothed_steps_halve_it():
    spots, truth = spot_movie(1, shape=(48, 96, 96), count=24, width=1.2, peak=2, step=0.5)
    model = tj.Model(
        signal=tj.GaussianSpot(amplitude=2.0, width=1.2),
        noise=tj.GaussianNoise(sigma=1.0),
        motion=tj.Brownian(intensity=2.5, period=0.1),
        birth=tj.DataBirth(rate=0.25),
    )
    tracks = tj.track(spots + np.random.default_rng(0).normal(size=spots.shape), model)
    assert np.mean(np.diff(tracks["x"])[np.diff(tracks["track"]) == 0] ** 2) < 0.6 * 0.25
    earlier = tj.Tracks({n: v for n, v in tracks.to_dict().items() if "measured" not in n})
    steps = np.diff([truth["x"], truth["y"]])[:, np.diff(truth["track"]) == 0]
    for table in (tracks, earlier):
        assert tj.summarise(table, model)["diffusion"].mean() == pytest.approx(
            np.mean(steps**2) / 0.2, rel=0.1
        )
