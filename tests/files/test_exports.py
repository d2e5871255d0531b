import datetime
import sys
from xml.etree import ElementTree

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.io import loadmat

import tiemb_jax as tj
from tiemb_jax._cli.main import main

ROWS = {"track": [7, 2, 7], "frame": [3, 0, 1], "x": [25.0, -55.0, 5.0], "y": [-25.0, 0.0, 15.0]}
TRACKS = tj.Tracks(ROWS)
BATCH = tj.Tracks(ROWS | {"run": [0, 1, 1]})
EMPTY = TRACKS[:0]


def read_isbi(path):
    """The particles, found as the importer of TrackMate's tracking metrics finds them."""
    root = ElementTree.parse(path).getroot()
    assert root.tag == "root"
    return [
        [
            (int(d.get("t")), *(float(d.get(axis)) for axis in "xyz"))
            for d in own.findall("detection")
        ]
        for own in root.find("TrackContestISBI2012").findall("particle")
    ]


def test_trackpy_recovers_the_diffusion_of_a_batch_whose_runs_share_track_numbers():
    trackpy = pytest.importorskip("trackpy")
    run, track, frame = np.indices((2, 20, 100)).reshape(3, -1)
    steps = np.random.default_rng(0).normal(0, 0.5, (2, 40, 100)).astype(np.float32)
    x, y = steps.cumsum(axis=2).reshape(2, -1)
    table = tj.to_pandas(tj.Tracks({"run": run, "track": track, "frame": frame, "x": x, "y": y}))
    assert table["particle"].nunique() == 40
    curve = trackpy.emsd(table, mpp=2, fps=10, max_lagtime=3)
    np.testing.assert_allclose(curve, 2 * (2 * 0.5) ** 2 * 10 * curve.index, rtol=0.06)
    assert len(trackpy.subtract_drift(trackpy.filter_stubs(table, 5))) == 4000


def test_one_runs_particles_keep_their_track_numbers():
    assert tj.to_pandas(TRACKS)["particle"].tolist() == [2, 7, 7]


def test_napari_gets_sorted_rows_of_id_time_z_y_x():
    assert tj.to_napari(TRACKS).tolist() == [[2, 0, 0, -55], [7, 1, 15, 5], [7, 3, -25, 25]]
    assert tj.to_napari(tj.Tracks(ROWS | {"z": [1, 2, 3]}))[0].tolist() == [2, 0, 2, 0, -55]
    assert tj.to_napari(TRACKS, model=tj.crossing_model())[2].tolist() == [7, 3, 3, 8]


def test_an_online_table_gives_its_filtered_states():
    rows = {"at": [0, 1, 1], "track": [0] * 3, "frame": [0, 0, 1], "x": [1, 2, 3], "y": [0] * 3}
    assert tj.to_napari(tj.Tracks(rows))[:, 3].tolist() == [1, 3]


def test_stone_soup_gets_gaussian_states_with_times_and_metadata():
    pytest.importorskip("stonesoup")
    extra = {"sigma_x": [1] * 3, "sigma_y": [2] * 3, "correlation": [0.5] * 3}
    start = datetime.datetime(2020, 1, 1)
    table = tj.Tracks(ROWS | extra | {"existence": [0.9, 0.8, 0.7]})
    track = {t.id: t for t in tj.to_stonesoup(table, start=start, period=0.5)}["7"]
    assert [(state.timestamp - start).total_seconds() for state in track] == [0.5, 1.5]
    assert track.mean.ravel().tolist() == [25, -25] and track.covar.tolist() == [[1, 1], [1, 4]]
    assert [own["existence"] for own in track.metadatas] == [0.7, 0.9]


def test_stone_soups_gospa_of_converted_tracks_is_ours():
    pytest.importorskip("stonesoup")
    from stonesoup.measures import Euclidean
    from stonesoup.metricgenerator.ospametric import GOSPAMetric

    truth = tj.crossing_truth()
    truth = truth[truth["frame"] == 25]
    moved = tj.Tracks(truth.to_dict() | {"x": truth["x"] + [1, 2, 3, 90]})
    sets = [tj.to_stonesoup(table, columns=("x", "vx", "y", "vy")) for table in (moved, truth)]
    metric = GOSPAMetric(p=2, c=10, measure=Euclidean(mapping=(0, 2)))
    theirs = metric.compute_gospa_metric(*(metric.extract_states(own) for own in sets))[0]
    assert theirs.value["distance"] == pytest.approx(tj.score(truth, moved, cutoff=10).total)


@given(st.lists(st.floats(allow_nan=False, allow_infinity=False, width=32), min_size=1, max_size=6))
def test_isbi_xml_keeps_float32_positions_exactly(tmp_path_factory, values):
    path, x = tmp_path_factory.mktemp("isbi") / "a.xml", np.float32(values)
    tj.save_isbi(tj.Tracks({"track": [0] * len(x), "frame": range(len(x)), "x": x, "y": -x}), path)
    np.testing.assert_array_equal(np.float32(read_isbi(path))[0, :, 1:3], np.stack([x, -x], axis=1))


def test_matlab_gets_columns_of_doubles_with_names_that_it_allows(tmp_path):
    odd = {"mean intensity": [1, 2, 3], "mean-intensity": [4, 5, 6], "2µ" + "a" * 80: list("abc")}
    tj.save_matlab(tj.Tracks(BATCH.to_dict() | odd), tmp_path / "a.mat")
    struct = loadmat(tmp_path / "a.mat")["tracks"][0, 0]
    *names, long = struct.dtype.names
    assert names == [*BATCH.columns, "mean_intensity", "mean_intensity_2"]
    assert long.startswith("x2_a") and len(long) <= 63
    assert struct["frame"].dtype == float and struct["frame"].tolist() == [[3], [0], [1]]


def test_an_empty_table_converts_to_everything(tmp_path):
    tj.save_isbi(EMPTY, tmp_path / "a.xml")
    tj.save_matlab(EMPTY, tmp_path / "a.mat")
    assert read_isbi(tmp_path / "a.xml") == [] and tj.to_stonesoup(EMPTY) == set()
    assert loadmat(tmp_path / "a.mat")["tracks"][0, 0]["x"].size == 0
    assert tj.to_napari(EMPTY).shape == (0, 4) and tj.to_pandas(EMPTY).shape == (0, 5)


@pytest.mark.parametrize("convert", [tj.to_napari, tj.to_stonesoup])
def test_runs_are_never_mixed(convert):
    with pytest.raises(tj.InputError, match="runs 0 to 1"):
        convert(BATCH)


def test_a_missing_library_is_named_with_its_extra(monkeypatch):
    monkeypatch.setitem(sys.modules, "pandas", None)
    with pytest.raises(tj.InputError, match=r"\.\[pandas\]"):
        tj.to_pandas(TRACKS)


def test_the_command_writes_the_format_that_the_suffix_names(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    BATCH.save("t.csv")
    tj.save_model(tj.crossing_model(), "m.toml")
    assert main(["export", "t.csv", "-o", "a.XML", "--run", "1", "-c", "m.toml"]) == 0
    assert read_isbi("a.XML") == [[(0, 0, 5.5, 0)], [(1, 6, 7, 0)]]
    assert main(["export", "t.csv", "-o", "a.mat"]) == 0
    assert loadmat("a.mat")["tracks"][0, 0]["run"].ravel().tolist() == [0, 1, 1]
    assert main(["export", "t.csv", "-o", "a.json"]) == 1
    assert ".xml, .mat, .geff, .psv or .csv" in capsys.readouterr().err
