"""One scene gives the same frames however it was saved."""

import gc
import subprocess
import sys
import tracemalloc
from pathlib import Path

import h5py
import numpy as np
import pytest
import tifffile
from astropy.io import fits
from scipy.io import savemat

from tests.files.forms import (
    RGB,
    SCENE,
    TIME_LAST,
    folder,
    forms_of,
    hdf5,
    tiff,
    video,
)
from tiemb_jax._errors import Caution, InputError
from tiemb_jax._files.open import open_recording

UNEVEN = np.array([0, 1, 2, 3, 5, 6, 7, 10, 11, 12, 13])
FORMS = forms_of(SCENE)
FORMATS = Path(__file__).parents[3] / "shared" / "data" / "formats"


def frames_of(recording, start=0, size=4):
    return np.concatenate(list(recording.chunks(0, start, size)))


@pytest.mark.parametrize("name", FORMS)
@pytest.mark.parametrize("hint", [None, (16, 24)])
def test_every_form_gives_the_same_frames(tmp_path, name, hint):
    FORMS[name](tmp_path / name)
    recording = open_recording(tmp_path / name, frame_shape=hint)
    gc.collect()
    assert (recording.frames, recording.frame_shape, recording.times) == (11, (16, 24), None)
    assert [len(chunk) for chunk in recording.chunks(0, 0, 4)] == [4, 4, 3]
    np.testing.assert_array_equal(frames_of(recording), SCENE)
    np.testing.assert_array_equal(frames_of(recording, start=6), SCENE[6:])


@pytest.mark.parametrize("name", [name for name in FORMS if "." in name])
@pytest.mark.parametrize("share", [0.01, 0.4, 0.7])
def test_a_cut_file_gives_its_whole_frames_with_a_warning_or_is_refused_by_name(
    tmp_path, name, share
):
    path = tmp_path / name
    FORMS[name](path)
    data = path.read_bytes()
    path.write_bytes(data[: int(len(data) * share)])
    try:
        frames = frames_of(recording := open_recording(path))
    except InputError as error:
        assert f"{name} is cut short or damaged" in str(error)
        return
    assert 1 < len(frames) < len(SCENE)
    np.testing.assert_array_equal(frames, SCENE[: len(frames)])
    assert any(isinstance(note, Caution) and "cut short" in note for note in recording.notes)


def test_a_video_whose_tags_are_not_utf8_is_read(tmp_path):
    path = tmp_path / "a.avi"
    video("ffv1", "gray")(path)
    data = path.read_bytes()
    assert b"Lavf" in data
    path.write_bytes(data.replace(b"Lavf", "Läv°".encode("latin-1")))
    np.testing.assert_array_equal(frames_of(open_recording(path)), SCENE)


def test_lossy_video_keeps_the_range_of_grey(tmp_path):
    video("libx264", "yuv420p", RGB, crf="1")(tmp_path / "a.mp4")
    recording = open_recording(tmp_path / "a.mp4")
    assert recording.times is None
    assert np.abs(frames_of(recording) - SCENE).mean() < 1.5


TIMED = {
    "a.npz": lambda path: np.savez(path, movie=SCENE, time=UNEVEN),
    "a.mat": lambda path: savemat(path, {"movie": TIME_LAST, "t": UNEVEN}),
    "a.h5": lambda path: hdf5(path, timestamps=UNEVEN),
    "a.ome.tif": tiff(SCENE, metadata={"axes": "TYX", "Plane": {"DeltaT": UNEVEN.tolist()}}),
    "a.mkv": video("ffv1", "gray", ticks=UNEVEN.tolist()),
    "a.avi": video("ffv1", "gray", ticks=UNEVEN.tolist()),
    "numbered": folder(".png", numbers=UNEVEN),
}


@pytest.mark.parametrize("name", TIMED)
def test_uneven_times_come_from_the_metadata(tmp_path, name):
    TIMED[name](tmp_path / name)
    recording = open_recording(tmp_path / name)
    steps = np.diff(recording.times)
    np.testing.assert_allclose(steps / np.median(steps), np.diff(UNEVEN), rtol=0.04)
    np.testing.assert_array_equal(frames_of(recording), SCENE)


def test_blank_and_fill_values_are_nan(tmp_path):
    hdu = fits.PrimaryHDU(SCENE.astype(np.uint16))
    hdu.header["BLANK"] = 7 - 2**15
    hdu.writeto(tmp_path / "a.fits")
    with h5py.File(tmp_path / "a.nc", "w") as file:
        file["data"] = SCENE.astype(np.int16) * 2
        file["data"].attrs.update({"_FillValue": [14], "scale_factor": 0.5})
    for name in ("a.fits", "a.nc"):
        frames = frames_of(open_recording(tmp_path / name))
        np.testing.assert_array_equal(frames, np.where(SCENE == 7, np.nan, SCENE))


@pytest.mark.parametrize("name", ["png", "rgba", "png16"])
def test_png_needs_no_extra(tmp_path, monkeypatch, name):
    FORMS[name](tmp_path / name)
    monkeypatch.setitem(sys.modules, "imagecodecs", None)
    np.testing.assert_array_equal(frames_of(open_recording(tmp_path / name)), SCENE)


@pytest.mark.parametrize(
    ("name", "module", "extra"),
    [
        ("nested.h5", "h5py", "hdf5"),
        ("v73.mat", "h5py", "hdf5"),
        ("cube.fits", "astropy.io.fits", "fits"),
        ("grey.mkv", "av", "video"),
    ],
)
def test_a_missing_extra_is_named(tmp_path, monkeypatch, name, module, extra):
    FORMS[name](tmp_path / name)
    monkeypatch.setitem(sys.modules, module, None)
    with pytest.raises(InputError, match=rf'pip install "\.\[{extra}\]" from the project'):
        open_recording(tmp_path / name)


@pytest.mark.parametrize("options", [{}, {"compression": "zlib"}])
def test_a_long_tiff_is_never_held_whole(tmp_path, options):
    tifffile.imwrite(tmp_path / "a.tif", np.zeros((400, 256, 256), np.uint8), **options)
    tracemalloc.start()
    count = sum(map(len, open_recording(tmp_path / "a.tif").chunks(0, 0, 4)))
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert count == 400
    assert peak < 400 * 256 * 256 / 5


def test_the_readers_do_not_import_jax():
    code = (
        "import sys, tiemb_jax._files.open, tiemb_jax._files.tables\n"
        "from tiemb_jax._files.formats import fits, folder, image, matlab, npy, rows, tiff, video\n"
        "sys.exit('jax' in sys.modules)"
    )
    assert subprocess.run([sys.executable, "-c", code], check=False).returncode == 0


@pytest.mark.skipif(not FORMATS.exists(), reason="needs the shared sample files")
class TestFilesOfRealPrograms:
    def test_imagej_slices_are_time(self):
        path = FORMATS / "imagej_tiff" / "fake_tracks1.tif"
        recording = open_recording(path, saturation=np.inf)
        assert "5 slices" in recording.notes[0]
        np.testing.assert_array_equal(frames_of(recording), tifffile.imread(path))

    def test_ome_channels_are_not_time(self):
        path = FORMATS / "ome_tiff" / "ome.tiff"
        with pytest.raises(InputError, match=r"2 channels\. Choose one with --channel"):
            open_recording(path)
        assert frames_of(open_recording(path, channel=1)).shape == (1, 6, 6)

    def test_both_matlab_formats_agree(self):
        old, new = (open_recording(FORMATS / v / "array.mat") for v in ("mat_v7", "mat_v73"))
        np.testing.assert_array_equal(frames_of(old), frames_of(new))
        old, new = (
            open_recording(FORMATS / v / "complex.mat", axes="ST") for v in ("mat_v7", "mat_v73")
        )
        np.testing.assert_array_equal(frames_of(old), frames_of(new))
        assert frames_of(old).max() == pytest.approx(2**0.5)

    def test_radar_samples_are_found_in_nested_groups(self):
        path = FORMATS / "hdf5" / "presence-low_power.h5"
        with h5py.File(path) as file:
            iq = file["sessions/session_0/group_0/entry_0/result/frame"][()]
        expected = np.hypot(iq["real"], iq["imag"])
        np.testing.assert_allclose(frames_of(open_recording(path)), expected, rtol=1e-6)

    def test_a_fits_cube_drops_its_axis_of_one(self):
        path = FORMATS / "fits_cube" / "example_cube.fits"
        np.testing.assert_array_equal(frames_of(open_recording(path)), fits.getdata(path)[0])

    def test_a_fits_folder_gives_science_images_and_their_times(self):
        recording = open_recording(FORMATS / "fits_folder")
        expected = fits.getdata(FORMATS / "fits_folder" / "000009.fits", 1)
        np.testing.assert_array_equal(frames_of(recording)[9], expected)
        assert recording.times[3] - recording.times[0] == pytest.approx(86400)
