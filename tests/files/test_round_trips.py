"""Tracks go to other programs and come back."""

import numpy as np
import pytest

import tiemb_jax as tj
from tiemb_jax._cli.main import main

TRACKS = tj.Tracks(
    {
        "track": [0, 0, 0, 1, 2, 2],
        "frame": [0, 1, 3, 2, 1, 2],
        "x": [1.5, 2.25, 3.1, 9, 20, 21],
        "y": [4, 5, 6.125, 7, 30, 31],
    }
)


def assert_same(found):
    for name in TRACKS.columns:
        np.testing.assert_array_equal(found[name], TRACKS[name])
    assert "z" not in found.columns


@pytest.mark.parametrize("words", [["a.xml"], ["a.xml", "--trackmate"], ["a.geff"]], ids=" ".join)
def test_a_table_comes_back_the_same(words, tmp_path, monkeypatch):
    pytest.importorskip("geff")
    monkeypatch.chdir(tmp_path)
    TRACKS.save("a.csv")
    assert main(["export", "a.csv", "-o", *words]) == main(["export", words[0], "-o", "b.csv"]) == 0
    assert_same(tj.load_tracks("b.csv"))


def test_napari_comes_back_the_same():
    assert_same(tj.from_napari(tj.to_napari(TRACKS)))


def test_geff_reads_our_store_as_a_graph(tmp_path):
    tj.save_geff(TRACKS, tmp_path / "a.geff")
    graph, _ = pytest.importorskip("geff").read(tmp_path / "a.geff", backend="networkx")
    steps = sorted((graph.nodes[a]["x"], graph.nodes[b]["x"]) for a, b in graph.edges)
    assert (len(graph), steps) == (6, [(1.5, 2.25), (2.25, 3.1), (20, 21)])


@pytest.mark.filterwarnings("ignore")
def test_the_converter_of_geff_reads_our_trackmate_session(tmp_path):
    tj.save_trackmate(TRACKS, tmp_path / "a.xml")
    convert = pytest.importorskip("geff.convert").from_trackmate_xml_to_geff
    convert(tmp_path / "a.xml", tmp_path / "a.geff")
    found = tj.load_tracks(tmp_path / "a.geff")
    assert tj.score(TRACKS, found, cutoff=1).total == 0 and found.count == 3


def test_each_branch_of_a_split_is_a_track(tmp_path):
    tj.save_trackmate(TRACKS, path := tmp_path / "a.xml")
    branch = '<Edge SPOT_SOURCE_ID="1" SPOT_TARGET_ID="3"/></Track>'
    path.write_text(path.read_text().replace("</Track>", branch, 1))
    found = tj.load_tracks(path)
    assert sorted(np.bincount(found["track"])) == [1, 1, 2, 2]
