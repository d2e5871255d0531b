"""Links across gaps: how sure they are, and the user's limits. Stated errors, and the last look."""

import logging

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.spatial import KDTree

import tiemb_jax as tj
from benchmarks.movies import spot_movie
from tests.smoother.spans import model_of, prior_of, sighted, span_of, spots_at, states_at
from tiemb_jax._cli.main import main
from tiemb_jax._smoother.chains import smoothed
from tiemb_jax._smoother.gaps import link_chances, with_sure_links
from tiemb_jax._smoother.leftovers import EMPTY, UNTRACKED, faults
from tiemb_jax._smoother.rounds import best_tracks


@given(st.lists(st.floats(-8, 8), min_size=4, max_size=4))
def test_the_chance_of_a_link_is_its_share_of_the_matchings_that_keep_the_other(gains):
    weights, (tails, heads) = np.exp(gains), np.indices((2, 2)).reshape(2, -1)
    found = link_chances(tails, heads, np.array(gains), tails == heads)
    for own, other in ((0, 3), (3, 0)):
        held = weights[own] * weights[other]
        rivals = weights[other] + weights[1] + weights[2] + weights[1] * weights[2]
        assert found[own // 3] == pytest.approx(held / (held + rivals))


def blinked(ends, dark=range(8, 12)):
    """Two tracks that are dark together, and come back at some columns."""
    prior = prior_of(blinking=[0.1, 0.2])
    places = np.full((2, 20, 2), 16.0)
    places[:, :10, 0], places[:, 10:, 0] = np.array([[8], [24]]), np.array(ends)[:, None]
    span, states = sighted(prior, places, 0.01)
    states = states._replace(ratio=states.ratio + 50).rows(~np.isin(states.frame, dark))
    return with_sure_links(smoothed(span, prior, states))


def test_a_link_is_less_sure_the_further_it_reaches_and_is_cut_below_even():
    sure = [blinked([8 - far, 24])[1][8] for far in (0, 3, 4)]
    assert 1 > sure[0] > 0.99 and sure[0] > sure[1] > sure[2] > 0.5
    tracks, chances = blinked([0, 24])
    assert tracks.states.first.sum() == 3
    assert np.flatnonzero(~np.isnan(chances)).tolist() == [24]


@pytest.fixture(scope="module")
def gapped():
    """One spot that is dark for three frames, and later takes a step of three cells."""
    frames = np.concatenate([spots_at(12, 14, frames=30)[:20], spots_at(12, 17, frames=30)[20:]])
    frames[8:11] = np.random.default_rng(1).normal(size=(3, 32, 32))
    model = model_of(tj.Brownian(intensity=1.0), amplitude=12.0, blinking=[0.05, 0.3])
    return frames.astype(np.float32), tj.changed(model, {"filter.settle": True})


@pytest.mark.slow
@pytest.mark.parametrize(
    ("limits", "firsts"),
    [
        ({}, [0]),
        ({"filter.max_gap": 3, "filter.max_jump": 3.5}, [0]),
        ({"filter.max_gap": 2}, [0, 11]),
        ({"filter.max_gap": 0, "filter.max_jump": 2}, [0, 11, 20]),
    ],
)
def test_links_keep_to_the_users_limits(gapped, limits, firsts):
    tracks = tj.track(gapped[0], tj.changed(gapped[1], limits))
    assert sorted(tj.summarise(tracks)["first"]) == firsts
    assert np.sum(tracks["dark"] == 0) == 27
    linked = tracks[tracks["link_probability"] > 0.9]
    assert linked["frame"].tolist() == [11] * (11 not in firsts)


@pytest.mark.slow
def test_the_flags_set_the_limits_or_say_what_they_need(gapped, tmp_path, capsys):
    np.save(tmp_path / "a.npy", gapped[0])
    tj.save_model(gapped[1], tmp_path / "m.toml")
    words = ["track", *map(str, (tmp_path / "a.npy", "-c", tmp_path / "m.toml"))]
    words += ["-o", str(tmp_path / "t.csv"), "--max-gap", "0", "--max-jump", "2"]
    assert main(words) == 0
    assert tj.load_tracks(tmp_path / "t.csv").count == 3
    assert main([*words, "--set", "filter.settle=false"]) != 0
    assert "filter.settle = true" in capsys.readouterr().err


@pytest.mark.slow
def test_targets_that_only_come_and_go_are_not_learnt_as_blinking():
    random, (y, x) = np.random.default_rng(0), np.ogrid[:64, :64]
    frames, count = random.normal(size=(150, 64, 64)).astype(np.float32), 180
    for first in random.integers(145, size=count):
        place, step = random.uniform(6, 58, 2), random.choice([0.1, 0.9])
        for frame in frames[first : first + random.integers(3, 15)]:
            place += random.normal(0, step, 2)
            frame += 9 * np.exp(-((x - place[0]) ** 2 + (y - place[1]) ** 2) / 3)
    model = tj.estimate_model(frames)
    assert model.signal.blinking is None
    assert tj.track(frames, model).count == pytest.approx(count, rel=0.12)


@pytest.mark.slow
def test_the_stated_errors_of_dim_tracks_cover_the_truth():
    spots, truth = spot_movie(1, count=20, width=1.5, peak=1.5, step=1.0)
    model = model_of(tj.Brownian(intensity=1.0), amplitude=1.5)
    model = tj.changed(model, {"filter.settle": True, "birth.initial": 15})
    tracks = tj.track(spots + np.random.default_rng(1).normal(size=spots.shape), model)
    true, found = (np.column_stack([9 * t["frame"], t["x"], t["y"]]) for t in (truth, tracks))
    distance, rows = KDTree(true).query(found)
    errors = (found - true[rows])[:, 1:] / np.column_stack([tracks["sigma_x"], tracks["sigma_y"]])
    assert 0.85 < np.mean(errors[distance < 3] ** 2) < 1.2


def test_the_last_look_finds_a_spot_with_no_track_and_a_track_on_nothing():
    prior, frames, noise = prior_of(), spots_at(10, 15), spots_at(0, 15)
    frames[5], frames[9, 4, 4] = noise[5], 80
    span, frame = span_of(frames), np.setdiff1d(range(20), [12, 13])
    states = states_at(span, prior, frame, 0 * frame, np.tile([16.0, 15], (18, 1)))
    found = faults(smoothed(span, prior, states))
    assert (found[UNTRACKED].tolist(), found[EMPTY].tolist()) == ([12, 13], [5])


@pytest.mark.slow
def test_a_job_names_the_frames_of_a_spot_that_it_left(gapped, caplog, monkeypatch):
    def without_two_frames(*arguments, **options):
        span, prior, states = best_tracks(*arguments, **options)[:3]
        return smoothed(span, prior, states.rows(~np.isin(states.frame, [14, 15])))

    with caplog.at_level(logging.INFO, "tiemb_jax"):
        tj.track(*gapped)
        assert UNTRACKED not in caplog.text
        monkeypatch.setattr("tiemb_jax._pipeline.spans.best_tracks", without_two_frames)
        tj.track(*gapped)
    assert f"{UNTRACKED} in frames 14 to 15" in caplog.text
