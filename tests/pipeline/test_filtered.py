import tracemalloc

import numpy as np
import pytest

import tiemb_jax as tj
from tests.scenes import assert_same_table, line_frames, line_model
from tiemb_jax._cli.main import main
from tiemb_jax._files.tracks import in_order


@pytest.mark.parametrize("settings", [{}, {"trajectories": "alive"}, {"method": "iemb"}])
def test_the_filtered_states_are_the_newest_rows_of_the_online_table(settings):
    frames, model = line_frames(), line_model(**settings)
    frames[8:11, :8] = np.nan
    online = tj.track(frames, model, table="online")
    newest = online[online["at"] == online["frame"]].to_dict()
    del newest["at"]
    assert_same_table(tj.track(frames, model, table="filtered"), in_order(tj.Tracks(newest)))


def test_two_sensors_give_one_state_for_each_moment():
    both = [line_frames(0), line_frames(1)], [line_model()] * 2
    states = tj.track(*both, table="filtered")
    assert len(states) == len(np.unique(states["track"] + 1j * states["frame"])) > 30


def test_the_command_writes_them_in_memory_that_does_not_grow_with_time(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    tj.save_model(line_model(), "model.toml")
    peaks = []
    for repeats in (1, 30, 150):
        np.save("frames.npy", np.tile(line_frames(), (repeats, 1)))
        line = "track frames.npy -c model.toml -o t.csv --filtered f.csv -q --axes TS"
        tracemalloc.start()
        assert main(line.split()) == 0
        peaks.append(tracemalloc.get_traced_memory()[1])
        tracemalloc.stop()
    assert peaks[2] < peaks[1] + 1_000_000
    states = tj.load_tracks("f.csv")
    assert "at" not in states.columns and len(states) > 30 * 150
