"""Against the definitions in Chenouard et al. (2014), by hand and by trying every pairing."""

import itertools

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import tiemb_jax as tj


def table(places):
    """From places [tracks, frames], which are NaN where a track is absent."""
    track, frame = np.nonzero(~np.isnan(places := np.array(places, float)))
    return tj.Tracks({"track": track, "frame": frame, "x": places[track, frame]})


def test_a_broken_track_and_a_spurious_one_by_hand():
    no = np.nan
    tracks = table([[3, 3, 3, no, no], [no, no, no, 0, no], [40, 40, no, no, no]])
    # The short piece gains 5 and the long one 6, of the 25 that no tracks would cost.
    expected = {"alpha": 6 / 25, "beta": 6 / 40, "jaccard": 3 / 8, "jaccard_tracks": 1 / 3}
    assert tj.challenge_scores(table([[0] * 5]), tracks) == pytest.approx(expected | {"rmse": 3})


@given(st.integers(0, 999))
def test_alpha_is_that_of_the_best_of_all_pairings(seed):
    random = np.random.default_rng(seed)
    true, found = np.where(random.random((2, 3, 6)) < 0.75, random.uniform(0, 8, (2, 3, 6)), np.nan)
    padded = np.r_[found, np.full_like(true, np.nan)]
    costs = np.fmin(np.abs(true[:, None] - padded), 5) * ~(
        np.isnan(true[:, None]) & np.isnan(padded)
    )
    least = min(costs[range(3), own].sum() for own in itertools.permutations(range(6), 3))
    alpha = 1 - least / (5 * np.sum(~np.isnan(true)))
    assert tj.challenge_scores(table(true), table(found))["alpha"] == pytest.approx(alpha)


def test_perfect_and_empty_tables():
    truth, none = table([[0, 1], [9, 9]]), table([[np.nan]])
    assert list(tj.challenge_scores(truth, truth).values()) == [1, 1, 1, 1, 0]
    assert list(tj.challenge_scores(none, none).values()) == [1, 1, 1, 1, 0]
    assert not any(tj.challenge_scores(truth, none).values())
    assert not any(tj.challenge_scores(none, truth).values())


def test_dark_rows_are_left_out_unless_they_are_asked_for():
    truth = table([[0, np.nan, 0]])
    tracks = tj.Tracks(table([[0, 0, 0]]).to_dict() | {"dark": [0, 1, 0]})
    assert tj.score(truth, tracks, cutoff=2).total == 0
    assert tj.score(truth, tracks, cutoff=2, order=1, with_dark=True).total == 1
    assert tj.challenge_scores(truth, tracks, with_dark=True)["jaccard"] == pytest.approx(2 / 3)
