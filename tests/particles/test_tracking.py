"""The particle filters through `track`."""

import dataclasses

import numpy as np
import pytest
from scipy import stats

import tiemb_jax as tj
from tests.scenes import assert_same_table, error_share, line_frames, line_model, line_truth
from tests.tuning.test_objectives import line


@pytest.mark.parametrize("method", ["gpp-mb", "lmb-gom", "smc-t-iemb"])
def test_births_are_found_in_the_data(method):
    birth, grid = tj.DataBirth(rate=0.05, speed=0.5), tj.Grid(cells=(16,))
    model = dataclasses.replace(line_model(method=method), birth=birth, geometry=grid)
    tracks = tj.track(line_frames(), model)
    assert tracks.count == 2 and error_share(line_truth(), tracks) < 0.35
    assert not len(tj.track(np.random.default_rng(1).normal(size=(24, 16)), model))


def test_where_the_model_is_linear_and_gaussian_the_exchange_gives_the_joint_marginals():
    model = tj.changed(line(2), {"filter.method": "smc-t-iemb", "filter.particles": 20_000})
    frame, slope = np.array([-2.0, np.nan, 3.5]), np.array([1.5, -1.5])
    _, info = tj.step(model, tj.init(model), frame)
    joint = 4 * np.outer(slope, slope) + 0.49 * np.eye(2)
    gain = 2 * np.linalg.solve(joint, slope)
    means = np.array([1.0, -3.0]) + gain @ (frame[::2] + 2 * slope)
    np.testing.assert_allclose(info.mean[:2, 0, 0], means, atol=0.12)
    np.testing.assert_allclose(info.covariance[:2, 0, 0, 0], 2 - 2 * gain @ slope, rtol=0.15)
    alone = stats.multivariate_normal(-3 * slope, joint - 2 * np.outer(slope, slope))
    expected = stats.multivariate_normal(-2 * slope, joint).logpdf(frame[::2])
    assert info.evidence[0] == pytest.approx(expected - alone.logpdf(frame[::2]), abs=0.2)


@pytest.mark.slow
def test_trajectories_are_revised_ended_and_resumed_as_the_gaussian_ones_are(tmp_path, monkeypatch):
    frames, model = line_frames(), line_model(method="smc-t-iemb")
    tracks, gaussian = tj.track(frames, model), tj.track(frames, line_model())
    assert error_share(gaussian, tracks) < 0.12
    assert (
        tracks["sigma_x"].mean() < 0.9 * tj.track(frames, model, table="filtered")["sigma_x"].mean()
    )
    ends = tj.track(frames, model, table="ends")
    first = ends[ends["track"] == 0]
    assert first["frame"][first["probability"].argmax()] == 17

    def stop(job):
        raise KeyboardInterrupt

    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
        patch.setattr("tiemb_jax._pipeline.job.Tracking.finish", stop)
        tj.track(frames, model, checkpoint=tmp_path / "job")
    assert (tmp_path / "job" / "state.npz").exists()
    assert_same_table(tj.track(frames, model, checkpoint=tmp_path / "job"), tracks, 1e-6)


@pytest.mark.slow
def test_it_beats_the_gaussian_filter_under_the_papers_broad_birth(cases):
    model, truth = tj.load_model(cases / "crossing" / "model.toml"), tj.crossing_truth(5)
    filters = {"gaussian": model, "smc": tj.changed(model, {"filter.method": "smc-t-iemb"})}
    early = truth[truth["frame"] < 30]
    result = tj.compare(filters, model, early, runs=3)
    assert result["smc"].total < result["gaussian"].total
