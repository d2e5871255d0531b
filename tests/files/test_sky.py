"""Places on the sky, dates, and ADES."""

import numpy as np
import pytest
from astropy.io import fits

import tiemb_jax as tj
from benchmarks.deep.sky import START, write_night
from tiemb_jax._background.poses import poses_on_sky, turn_of
from tiemb_jax._cli.main import main
from tiemb_jax._files.sky import middle_of


@pytest.fixture(scope="module")
def night(tmp_path_factory):
    folder = tmp_path_factory.mktemp("night")
    return folder, write_night(folder, 0, 3, 70.0 * np.arange(6), dither=9, flip=True)


def test_cells_get_their_place_on_the_sky_and_the_middle_of_their_exposure(night):
    sky, truth = tj.open_recording(night[0]).sky, night[1]
    columns = sky.columns(
        truth, np.c_[truth["y"], truth["x"]], np.tile([0.5, 0.25], (len(truth), 1))
    )
    for name in ("ra", "dec"):
        np.testing.assert_allclose(columns[name], truth[name], atol=1e-8, rtol=0)
    np.testing.assert_allclose([columns["sigma_ra"][0], columns["sigma_dec"][0]], [0.3, 0.6], 1e-3)
    np.testing.assert_allclose(
        (columns["mjd"] - START) * 86400, 30 + 70 * truth["frame"], atol=2e-3
    )


def test_the_poses_of_a_wcs_follow_dithers_and_a_flip(night):
    sky, star = tj.open_recording(night[0]).sky, np.array([[30.0, 55.0]])
    poses, known = poses_on_sky(sky, range(6), (10, 20), (50, 60))
    middle = np.array([10 + 24.5, 20 + 29.5])
    assert known.all()
    assert np.abs(poses[:, 2]) == pytest.approx([0] * 3 + [np.pi] * 3, abs=1e-3)
    for frame, pose in enumerate(poses):
        placed = turn_of(pose) @ (star[0] - middle) + middle + pose[:2]
        np.testing.assert_allclose(placed, sky.moved(star, frame)[0], atol=0.01)


@pytest.mark.parametrize(
    ("cards", "seconds"),
    [
        ({"DATE-OBS": "2025-11-21T06:00:00", "EXPTIME": 60}, 30),
        ({"DATE-OBS": "2025-11-21", "TIME-OBS": "06:00:10", "EXPOSURE": 20.0}, 20),
        ({"MJD-AVG": START, "MJD-OBS": START - 1, "EXPTIME": 60}, 0),
        ({"DATE-OBS": "2025-11-21T06:00:37", "TIMESYS": "TAI"}, 0),
        ({"DATE-OBS": "2025-11-21", "JD": START + 2400000.5}, 0),
    ],
)
def test_each_way_of_dating_an_exposure_is_read(cards, seconds):
    assert (middle_of(fits.Header(cards)) - START) * 86400 == pytest.approx(seconds, abs=1e-3)


def test_ades_has_three_positions_for_each_night(tmp_path, capsys):
    frame = np.arange(10)
    columns = {
        "track": [4] * 10,
        "frame": frame,
        "x": frame,
        "y": frame,
        "ra": 359.99 + frame / 1e4,
    }
    columns |= {"dec": -frame / 10, "mjd": START + frame // 5 + frame / 96, "sigma_ra": [0.25] * 10}
    tj.Tracks(columns).save(table := tmp_path / "tracks.csv")
    line = [
        "export",
        str(table),
        "-o",
        str(tmp_path / "out.psv"),
        "--station",
        "568",
        "--aperture",
        "0.6",
    ]
    assert main([*line, "--submitter", "A | B"]) == 1
    assert "without |" in capsys.readouterr().err
    assert main([*line, "--submitter", "Å. Name"]) == 0
    lines = (tmp_path / "out.psv").read_text("utf-8").splitlines()
    assert lines[:3] == ["# version=2022", "# observatory", "! mpcCode 568"]
    assert lines[-7].startswith("trkSub|mode|stn|obsTime|ra|dec|")
    assert (
        lines[-5] == "t000004|CCD|568|2025-11-21T06:30:00.000Z|359.9902000|-0.2000000|0.250||UNK|K"
    )


def test_ades_says_what_a_table_lacks(tmp_path):
    table = tj.Tracks({"track": [0], "frame": [0], "x": [0], "y": [0]})
    with pytest.raises(tj.InputError, match="have a WCS"):
        tj.save_ades(table, tmp_path / "out.psv", station="568", submitter="Name", aperture=1)
