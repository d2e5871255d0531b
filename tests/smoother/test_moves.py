"""The smoother's moves: growing, linking, ending and merging tracks."""

import numpy as np
import pytest

import tiemb_jax as tj
from tests.smoother.spans import model_of, prior_of, sighted, span_of, spots_at, states_at
from tiemb_jax._smoother.chains import smoothed
from tiemb_jax._smoother.grow import grown
from tiemb_jax._smoother.link import relinked
from tiemb_jax._smoother.merge import merged, with_orphans
from tiemb_jax._smoother.prior import Prior
from tiemb_jax._smoother.rounds import best_tracks, linked
from tiemb_jax._smoother.span import Span
from tiemb_jax._smoother.update import updated


def test_brightness_settles_who_is_who_after_a_meeting():
    prior = prior_of(amplitude_spread=5.0, amplitude_scale="log")
    offsets = np.abs(np.arange(-6, 7))[:, None] * [0, 0.4]
    span, states = sighted(prior, 16 + np.stack([offsets, -offsets]), 0.01)
    states.measured[:, 0] += (states.track == 0) ^ (states.frame > 6)
    states = states._replace(error=0 * states.error + 0.01, ratio=states.ratio + 50)
    states = relinked(span, prior, states).states
    bright = states.measured[:, 0] > states.measured[:, 0].mean()
    assert len(set(zip(states.track, bright, strict=True))) == len(set(states.track)) == 2


@pytest.mark.parametrize(
    ("peak", "pieces"), [(3.0, [range(25), range(12, 40)]), (1.5, [range(24, 40)])]
)
def test_pieces_that_overlap_or_fall_short_become_one_whole_track(peak, pieces):
    prior = prior_of(tj.Brownian(intensity=0.01), amplitude=peak, amplitude_spread=peak / 2)
    y, x = np.ogrid[:32, :32]
    spot = peak * np.exp(-((x - 15) ** 2 + (y - 16) ** 2) / 4.5)
    span = span_of(spot + np.random.default_rng(0).normal(size=(40, 32, 32)))
    frame, track = np.concatenate(pieces), np.repeat(range(len(pieces)), list(map(len, pieces)))
    seeds = states_at(span, prior, frame, track, np.tile([16.0, 15], (len(frame), 1)))
    states = best_tracks(span, prior, seeds).states
    assert states.last.sum() == 1
    assert len(states.frame) >= 38


@pytest.mark.parametrize(("columns", "count"), [([15.5], 1), ([14, 17], 2)])
def test_two_tracks_become_one_only_if_they_share_a_spot(columns, count):
    prior = prior_of(amplitude=15.0, amplitude_spread=10.0, amplitude_scale="log")
    span, (track, frame) = (
        span_of(spots_at(30 / count, *columns)),
        np.indices((2, 20)).reshape(2, -1),
    )
    seeds = states_at(span, prior, frame, track, np.c_[16 + 0 * frame, 14.5 + 2 * track])
    tracks = merged(smoothed(span, prior, updated(span, prior, seeds, 6)))
    assert (tracks.states.last.sum(), len(tracks.states.frame)) == (count, 20 * count)


def test_a_dim_track_grows_to_both_ends_of_a_long_span():
    prior, frame = prior_of(tj.Brownian(intensity=0.01), amplitude=1.3), np.arange(90, 110)
    span = span_of(spots_at(1.3, 15, frames=200))
    seeds = states_at(span, prior, frame, 0 * frame, np.tile([16.0, 15], (20, 1)))
    states = best_tracks(span, prior, seeds).states
    assert states.last.sum() == 1 and len(states.frame) > 190


def test_a_tail_of_noise_does_not_take_its_track_with_it():
    prior, frame = prior_of(), np.arange(20)
    span, states = sighted(prior, np.full((1, 20, 2), 16.0), 0.3)
    tracks = relinked(
        span, prior, states._replace(ratio=states.ratio + np.where(frame < 10, 6, -3))
    )
    assert tracks.states.frame[tracks.odds() > 0].tolist() == list(range(10))


def test_two_first_tracks_on_one_dim_target_leave_one():
    prior = prior_of(tj.Brownian(intensity=0.001), amplitude=0.6)
    span, (track, frame) = span_of(spots_at(0.6, 15, frames=60)), np.indices((2, 60)).reshape(2, -1)
    seeds = states_at(span, prior, frame, track, np.c_[16 + 0 * frame, 14.8 + 0.4 * track])
    states = best_tracks(span, prior, seeds, dim=True).states
    assert (states.last.sum(), len(states.frame)) == (1, 60)
    assert states.motion[:, 0].mean() == pytest.approx(15, abs=0.5)


def test_no_track_passes_from_one_stretch_to_the_next():
    prior, one = prior_of(), np.ones((), np.float32)
    span = Span(
        spots_at(10, 15).astype("f4"), one, {"noise.sigma": one}, None, np.zeros((20, 2)), [12, 8]
    )
    seeds = states_at(span, prior, np.arange(9), np.zeros(9, int), np.tile([16.0, 15], (9, 1)))
    states = best_tracks(span, prior, seeds).states
    assert sorted(zip(states.frame[states.first], states.frame[states.last], strict=True)) == [
        (0, 11),
        (12, 19),
    ]


def test_one_track_between_two_dim_targets_becomes_two():
    model, frame = model_of(tj.Brownian(intensity=0.02), amplitude=2.0), np.arange(30)
    prior = Prior(model, (32, 32), np.full(2, 1.5))
    span = span_of(spots_at(2.0, 14.2, 16.8, frames=30))
    seeds = states_at(span, prior, frame, 0 * frame, np.tile([16.0, 15.5], (30, 1)))
    states = best_tracks(span, prior, seeds, dim=True).states
    assert states.last.sum() == 2
    assert len(states.frame) >= 54
    assert np.abs(np.abs(states.motion[:, 0] - 15.5) - 1.3).mean() < 0.4


def test_a_gap_is_searched_where_a_step_outruns_the_spot():
    """The spot in the gap is too dim for a peak, and 2.8 widths from the middle of its sides."""
    prior, frame = prior_of(tj.Brownian(intensity=5.0), amplitude=1.8, width=1.0), np.arange(9)
    x, columns = np.arange(32), np.where(frame == 4, 18.8, 16)[:, None, None]
    span = span_of(1.8 * np.exp(-((x - columns) ** 2 + (x[:, None] - 16) ** 2) / 2))
    seeds = states_at(span, prior, np.delete(frame, 4), np.zeros(8, int), np.full((8, 2), 16.0))
    seeds = smoothed(span, prior, updated(span, prior, seeds, 3)).states
    states = grown(span, prior, seeds, afresh=False)
    assert states.frame.tolist() == frame.tolist()
    assert states.values[4, 0] == pytest.approx(18.8, abs=0.4)


@pytest.mark.parametrize("peak", [4.0, 10.0])
def test_a_track_that_has_the_light_of_two_makes_room_for_the_other(peak):
    """For 19 frames of 40 they are half a width apart, and one seed has both."""
    prior, time, random = prior_of(amplitude=peak), np.arange(40), np.random.default_rng(0)
    offsets, x = 0.4 + 0.6 * np.maximum(np.abs(time - 20) - 9, 0), np.arange(32)
    columns, rows = 16 + np.stack([-offsets, offsets]), 16 + random.normal(0, 0.5, 40).cumsum()
    squares = (x - columns[..., None, None]) ** 2 + (x[:, None] - rows[:, None, None]) ** 2
    span = span_of(peak * np.exp(-squares / 4.5).sum(axis=0) + random.normal(size=(40, 32, 32)))
    shared = offsets < 1
    track, frame = np.nonzero([time >= 0, ~shared])
    cells = np.c_[rows[frame], np.where(shared, 16, columns)[track, frame]]
    seeds = states_at(span, prior, frame, track, cells)
    seeds.traits[shared[frame], 0] += np.log(2)
    states = best_tracks(span, prior, seeds).states
    assert states.last.sum() == 2 and len(states.frame) >= 78


def test_a_flash_that_two_states_both_give_up_is_put_back():
    prior = prior_of(amplitude=100.0, flicker=0.8, blinking=(0.4, 0.02))
    frames, frame = spots_at(0, 16, frames=9), np.full(2, 4)
    frames[4] = spots_at(100, 16)[4]
    span = span_of(frames)
    twins = states_at(span, prior, frame, np.arange(2), np.array([[16, 15.98], [16, 16.02]]))
    twins.traits[:, 0] += np.log([0.6, 0.4])
    twins = updated(span, prior, twins, 4)
    tracks = linked(span, prior, twins)
    assert not len(tracks.states.frame)
    (values,) = with_orphans(twins, tracks).states.values
    assert values[:3] == pytest.approx([16, 16, prior.traits.mean[0]], abs=0.05)
