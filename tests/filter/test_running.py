"""However the frames reach the filter, the tracks are the same, and no trouble passes unseen."""

import dataclasses
import re
from operator import itemgetter

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import tiemb_jax as tj
from tests.scenes import PLACES, STEPS, assert_same_table, line_frames, line_model, spots


def filtered_by_track(frames, model=None):
    online = tj.track(frames, model or line_model(), table="online")
    now = online[online["at"] == online["frame"]]
    return np.c_[now["frame"], now["track"], now["x"], now["vx"], now["existence"]]


def filtered_by_step(infos):
    rows = [
        (info.frame, info.track[slot], *info.mean[slot, 0], info.existence[slot])
        for info in infos
        for slot in np.flatnonzero(info.reported)
    ]
    return np.array(sorted(rows))


def stepped(model, frames, state=None, elapsed=None):
    state, infos = state or tj.init(model), []
    for frame in frames:
        state, info = tj.step(model, state, frame, elapsed)
        infos.append(jax.device_get(info))
    return state, infos


def test_frames_fed_one_at_a_time_give_the_states_of_track():
    found = filtered_by_step(stepped(line_model(), line_frames())[1])
    assert len(found) > STEPS
    np.testing.assert_allclose(found, filtered_by_track(line_frames()), atol=1e-4)


def test_step_gives_the_states_of_track_inside_jit_scan_and_vmap():
    model, runs = line_model(), np.array([line_frames(seed) for seed in range(2)])
    start = tj.init(model)

    def whole_run(model, frames):
        return jax.lax.scan(lambda state, frame: tj.step(model, state, frame), start, frames)[1]

    infos = jax.device_get(jax.jit(jax.vmap(whole_run, (None, 0)))(model, runs))
    for run, frames in enumerate(runs):
        found = filtered_by_step(jax.tree.map(itemgetter((run, k)), infos) for k in range(STEPS))
        np.testing.assert_allclose(found, filtered_by_track(frames), atol=1e-4)


def test_the_time_since_the_last_frame_acts_as_a_longer_period():
    model = line_model()
    slower = tj.changed(model, {"motion.period": 2.0, "motion.survival": 0.98**2})
    found, expected = (
        filtered_by_step(stepped(*arguments)[1])
        for arguments in ((model, line_frames()[::2], None, 2.0), (slower, line_frames()[::2]))
    )
    assert len(found) > STEPS / 2
    np.testing.assert_allclose(found, expected, atol=1e-4)


def test_a_batch_gives_each_run_the_tracks_that_it_gets_alone():
    runs = np.array([line_frames(seed) for seed in range(11)])
    batch = tj.track(runs, line_model(), axes="RTS")
    for run, frames in enumerate(runs):
        own = batch[batch["run"] == run].to_dict()
        del own["run"]
        assert_same_table(tj.Tracks(own), tj.track(frames, line_model()), 1e-4)


def test_a_filter_that_runs_out_of_slots_grows_and_gives_the_same_states():
    model = tj.changed(line_model(prune_threshold=1e-6), {"signal.amplitude": 1.0})
    frames = line_frames()[:14] / 5
    model = tj.changed(model, {f"birth.components.{n}.probability": 0.2 for n in range(2)})
    state, infos = stepped(model, frames, tj.init(line_model(capacity=32)))
    assert state.capacity == 32
    expected = filtered_by_step(infos)
    state, infos = stepped(model, frames)
    assert tj.init(model).capacity < max(info.valid.sum() for info in infos) <= state.capacity
    np.testing.assert_allclose(filtered_by_step(infos), expected, atol=1e-4)
    np.testing.assert_allclose(filtered_by_track(frames, model), expected, atol=1e-4)


def test_a_track_carries_on_from_one_chunk_of_frames_to_the_next():
    x = 8 - 6 * np.cos(np.arange(300) / 20)
    tracks = tj.track(spots(x[:, None]), line_model())
    assert tracks.count == 1
    np.testing.assert_allclose(tracks["x"], x, atol=0.3)


def test_a_component_that_fails_is_named_and_spares_the_others():
    def broken_beyond(limit, state, places):
        spot = 5 * jnp.exp(-((places[0] - state[0]) ** 2) / (2 * 1.2**2))
        return jnp.where(state[0] > limit, jnp.nan, spot)

    def model(limit):
        signal = tj.CustomSignal(mean=broken_beyond, parameters=limit)
        return dataclasses.replace(line_model(), signal=signal)

    frame = np.arange(14)[:, None]
    frames = spots(2 + 0.1 * frame) + spots(13 + 0.3 * frame)
    sound = tj.track(frames, model(100.0))
    with pytest.warns(tj.TrackingWarning) as caught:
        tracks = tj.track(frames, model(15.9))
    stopped = tracks["frame"][tracks["x"] > 10].max()
    assert 5 < stopped < sound["frame"][sound["x"] > 10].max()
    assert re.match(rf"At frame {stopped + 1}\b.*h or R is not finite", str(caught[0].message))
    assert_same_table(tracks[tracks["x"] < 10], sound[sound["x"] < 10], 1e-3)


@pytest.mark.parametrize(
    ("frame", "elapsed", "message"),
    [
        (np.zeros(3), None, r"shape \(3,\), not \(16,\)"),
        (PLACES + np.inf, None, "Frame 0 .* infinite"),
        (PLACES, -1, "0 or more"),
        (PLACES, "soon", "a number"),
        (["a"] * 16, None, "numbers"),
    ],
)
def test_step_refuses_bad_input(frame, elapsed, message):
    with pytest.raises(tj.InputError, match=message):
        tj.step(line_model(), tj.init(line_model()), frame, elapsed)


def test_step_takes_a_list_and_treats_masked_values_as_missing():
    model, frame = line_model(), line_frames()[0]
    missing = np.where(PLACES == 2, np.nan, frame).tolist()
    masked = np.ma.masked_where(PLACES == 2, frame)
    whole, *others = (stepped(model, [f])[1][0].evidence for f in (frame, missing, masked))
    np.testing.assert_array_equal(*others)
    assert whole[0] != others[0][0]
