import dataclasses

import numpy as np
import pytest
from matplotlib.collections import EllipseCollection
from matplotlib.figure import Figure
from PIL import Image

import tiemb_jax as tj
from tiemb_jax._views.demo import crossing_figure


@pytest.fixture
def ax():
    return Figure(figsize=(3, 3), dpi=40).subplots()


def paths(ax, label="tracks"):
    (lines,) = (own for own in ax.collections if own.get_label() == label)
    return [path.vertices.tolist() for path in lines.get_paths()]


def study(scale):
    return tj.Score(scale * np.random.default_rng(0).random((6, 10, 4)), 2.0, True)


def test_tracks_lie_over_the_models_cells_and_do_not_widen_the_picture(crossing, ax):
    model, truth, frames = crossing
    tracks = tj.Tracks({"track": [1, 0, 1], "frame": [1, 0, 0], "x": [500, 2, 3], "y": [4, 5, 6]})
    assert tj.plot_tracks(tracks, frames[0], model=model, truth=truth, ax=ax) is ax
    assert paths(ax) == [[[2, 5]], [[3, 6], [500, 4]]] and len(paths(ax, "truth")) == 4
    assert (
        (*ax.get_xlim(), *ax.get_ylim()) == tuple(ax.images[0].get_extent()) == (-60, 60, 60, -60)
    )


def test_at_a_frame_only_its_tracks_are_drawn_with_their_ellipses(ax):
    rows = {"track": [0, 1, 1, 1], "frame": [0, 0, 1, 2], "x": [9, 1, 2, 3], "y": [0] * 4}
    spread = {"sigma_x": [1] * 4, "sigma_y": [2] * 4, "correlation": [-0.5] * 4}
    tj.plot_tracks(tj.Tracks(rows | spread), at=1, ax=ax)
    assert paths(ax) == [[[1, 0], [2, 0]]]
    (ellipses,) = (own for own in ax.collections if isinstance(own, EllipseCollection))
    ax.figure.draw_without_rendering()
    shape = ellipses.get_transforms()[0, :2, :2]
    covariance = shape @ shape.T / (-2 * np.log(0.05))
    np.testing.assert_allclose(covariance, [[1, -1], [-1, 4]], rtol=1e-3)


def test_runs_that_share_a_track_number_are_not_joined(ax):
    rows = {"run": [0, 1], "track": [0, 0], "frame": [0, 1], "x": [1, 2], "y": [3, 4]}
    assert paths(tj.plot_tracks(tj.Tracks(rows), ax=ax)) == [[[1, 3]], [[2, 4]]]


def test_listed_sensors_show_their_values(crossing, no_tracks, ax):
    model = dataclasses.replace(crossing[0], geometry=tj.Sensors(positions=[[0, 1], [2, 3]]))
    tj.plot_tracks(no_tracks, [7, 8], model=model, at=0, ax=ax).figure.draw_without_rendering()
    assert ax.collections[0].get_array().tolist() == [7, 8] and paths(ax) == []


def test_a_stack_of_frames_is_refused_as_one_frame(crossing, ax):
    with pytest.raises(tj.InputError, match="one frame"):
        tj.plot_tracks(crossing[1], crossing[2], ax=ax)


def test_a_score_is_drawn_with_its_parts(ax):
    lines = {line.get_label(): line.get_ydata() for line in tj.plot_score(study(1), ax=ax).lines}
    assert list(lines) == ["total", "localisation", "missed", "false", "switch"]
    np.testing.assert_allclose(lines["missed"] ** 2, study(1).costs[..., 1].mean(axis=0))


def test_compared_curves_have_bands_of_one_standard_error_and_keep_their_names(ax):
    tj.plot_comparison({"_a": study(1), r"$\b$": study(4)}, ax=ax).figure.draw_without_rendering()
    np.testing.assert_allclose(ax.lines[1].get_ydata(), 2 * ax.lines[0].get_ydata())
    squares = study(1).costs[:, 0].sum(axis=1)
    error = squares.std(ddof=1) / 6**0.5 / (2 * squares.mean() ** 0.5)
    band = ax.collections[0].get_paths()[0].vertices
    assert np.ptp(band[band[:, 0] == 0, 1]) == pytest.approx(2 * error)
    assert ax.get_legend().get_texts()[0].get_text().startswith(f"_a: {study(1).total:.3f} ±")


def test_the_parts_of_a_bar_add_up_to_its_total(ax):
    tj.plot_comparison({"a": study(1), "perfect": study(0)}, kind="bars", ax=ax)
    widths = np.array([bar.get_width() for bar in ax.patches]).reshape(4, 2)
    np.testing.assert_allclose(widths.sum(axis=0), [study(1).total, 0])


@pytest.mark.parametrize("source", [np.asarray, iter])
def test_an_animation_saves_each_frame_with_its_trail(crossing, ax, tmp_path, source):
    model, truth, frames = crossing
    film = tj.animate_tracks(truth, source(frames[:7]), model=model, trail=2, ax=ax)
    film.save(tmp_path / "film.gif", writer="pillow")
    with Image.open(tmp_path / "film.gif") as image:
        assert image.n_frames == 7
    np.testing.assert_array_equal(ax.images[0].get_array(), frames[6])
    recent = truth[(truth["frame"] >= 4) & (truth["frame"] <= 6)]
    assert paths(ax) == [np.stack([recent["x"], recent["y"]], axis=1).tolist()]


def test_the_demos_picture_is_drawn_even_if_nothing_is_found(crossing, no_tracks):
    model, truth, frames = crossing
    figure = crossing_figure(model, frames, truth, no_tracks)
    figure.draw_without_rendering()
    assert sum(len(ax.images) for ax in figure.axes) == 6
    assert len(paths(figure.axes[-1], "truth")) == 4
