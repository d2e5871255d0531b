"""Files as instruments write them give their right values, or an error that names the cause."""

import logging

import h5py
import numpy as np
import pytest
import tifffile
from astropy.io import fits
from PIL import Image, ImageOps

import tiemb_jax as tj
from tests.files.awkward import SECONDS, movie, save_hdf5, with_holes, written
from tiemb_jax._errors import Caution
from tiemb_jax._files.formats.names import by_value
from tiemb_jax._files.tables import load_positions


def frames_of(recording):
    return np.concatenate(list(recording.chunks(0, 0, 5)))


def assert_read(path, expected, note="", error=0, **options):
    recording = tj.open_recording(path, **options)
    np.testing.assert_allclose(frames_of(recording), expected, atol=error + 1e-3)
    assert note in " ".join(recording.notes)
    return recording


RED = np.where(2 * movie() >= 255, np.nan, 0.299 * 2 * movie())
MOVIES = {
    **dict.fromkeys(
        [
            "palette_tiff",
            "netcdf_unsigned",
            "pgm_12_bit",
            "netcdf_time_last",
            "names_with_decimals",
            "hdf5_lz4",
            "tiff_stack_then_appended",
            "tiff_batches_of_three",
            "tiff_batches_of_six",
            "netcdf_classic",
            "fits_bzero_as_text",
            "ome_frame_by_frame",
            "fits_extension_per_frame",
            "video_steady_700_fps",
        ],
        (movie(),),
    ),
    "imagej_signed": (movie(int) - 110,),
    "netcdf_missing_value_double": (with_holes(np.nan),),
    "hdf5_stopped_early": (movie(), "12 whole frames of the 40"),
    "ome_stopped_early": (movie(), "12 whole frames of the 20"),
    "video_dark_untagged": ((movie(int) - 92).clip(0), "as stored"),
    "colour_saturated": (RED,),
    "video_rotated": (movie(), "Turned", 30),
    "jpeg_with_preview": (movie(), "", 20),
    "fits_one_date_absent": (movie(), "v3.fits has no date"),
    "sensors_numbered_header": ([[-51.5, -60.5, -70.5]] * 6, "header"),
    "sensors_last_joins_late": ([[1, 2, 3.5, np.nan]] * 30 + [[1, 2, 3.5, 4]] * 30,),
}


@pytest.mark.parametrize("name", MOVIES)
def test_a_recording_gives_its_values_at_even_times(name, tmp_path):
    assert assert_read(written(name, tmp_path), *MOVIES[name]).times is None


SENSORS = -np.add.outer(np.arange(12), [50, 60, 70])
TIMED = {
    "fits_names_out_of_order": (movie(), 60),
    "npz_datetimes": (movie(), 1),
    "ome_slices_with_times": (movie(), 1),
    "sensors_newest_first": (SENSORS[::-1], 1),
    "sensors_local_dates": (SENSORS, 1),
}


@pytest.mark.parametrize("name", TIMED)
def test_a_recording_gives_its_values_and_its_times(name, tmp_path):
    times = assert_read(written(name, tmp_path), TIMED[name][0]).times
    np.testing.assert_allclose(times - times[0], TIMED[name][1] * SECONDS)


def test_links_to_other_files_are_followed_and_an_absent_one_is_named(tmp_path):
    folder = written("hdf5_external_link", tmp_path)
    assert_read(folder / "main.nxs", movie())
    (folder / "data.h5").unlink()
    with pytest.raises(tj.InputError, match=r"data\.h5, which is not there"):
        tj.open_recording(folder / "main.nxs")
    with pytest.raises(tj.InputError, match=r"part1\.h5, which is not there"):
        tj.open_recording(written("hdf5_virtual_part_absent", tmp_path) / "all.h5")


@pytest.mark.parametrize(
    ("name", "tracks", "x", "note"),
    [
        ("tracks_in_microns", 1, [1.28, 1.6], "micron"),
        ("tracks_unlinked_minus_one", 1, [3, 4], "unlinked"),
        ("tracks_named_with_hash", 2, [1, 1, 5, 5], ""),
        ("tracks_total_row", 1, [1, 1], "Total"),
        ("tracks_trackpy_two_indices", 1, [4, 5], ""),
        ("tracks_note_on_two_lines", 1, [1, 1], ""),
        ("tracks_isbi", 1, [1], ""),
    ],
)
def test_a_table_gives_its_tracks(name, tracks, x, note, tmp_path, caplog):
    with caplog.at_level(logging.INFO):
        table = tj.load_tracks(written(name, tmp_path))
    assert (table.count, table["x"].tolist(), tj.to_napari(table).shape[1]) == (tracks, x, 4)
    assert note in caplog.text


def test_an_axis_with_a_unit_is_scored(tmp_path):
    folder = written("tracks_y_with_unit", tmp_path)
    tables = (tj.load_tracks(folder / name) for name in ("truth.csv", "found.csv"))
    assert tj.score(*tables, cutoff=5).total == pytest.approx(50**0.5)


@pytest.mark.parametrize(
    ("header", "cause"),
    [
        ("x,y_smoothed", "has x but no y"),
        ("x_um,y_px", "different units"),
        ("x_px,pos_x", "two columns"),
    ],
)
def test_an_ambiguous_table_is_refused_with_its_cause(header, cause, tmp_path):
    (tmp_path / "a.csv").write_text(f"track,frame,{header}\n0,0,1,2\n")
    with pytest.raises(tj.InputError, match=cause):
        tj.load_tracks(tmp_path / "a.csv")


def test_positions_go_by_their_names_and_no_row_is_skipped(tmp_path):
    assert load_positions(written("positions_y_before_x", tmp_path))[0].tolist() == [10, 0]
    with pytest.raises(tj.InputError, match="Line 2"):
        load_positions(written("positions_first_cell_empty", tmp_path))


def test_a_limit_is_named_at_once(tmp_path):
    with pytest.raises(tj.InputError, match=r"filter\.capacity .* limit of 1,048,576"):
        tj.load_model(written("capacity_over_the_limit", tmp_path))
    tracks = tj.load_tracks(written("tracks_huge_frame_numbers", tmp_path))
    with pytest.raises(tj.InputError, match=r"'frame' .* limit of 100,000,000"):
        tj.score(tracks, tracks, cutoff=5)


def test_a_palette_that_only_colours_counts_leaves_them(tmp_path):
    colours = np.random.default_rng(0).integers(65535, size=(3, 256), dtype="u2")
    tifffile.imwrite(tmp_path / "a.tif", movie("u1"), imagej=True, colormap=colours)
    assert_read(tmp_path / "a.tif", movie())


@pytest.mark.parametrize("orientation", range(1, 9))
def test_a_tiff_is_turned_as_pillow_turns_it(orientation, tmp_path):
    tifffile.imwrite(tmp_path / "a.tif", movie("u1"), extratags=[(274, "H", 1, orientation, False)])
    image = Image.fromarray(movie("u1")[0])
    image.getexif()[274] = orientation
    expected = np.asarray(ImageOps.exif_transpose(image))
    np.testing.assert_array_equal(frames_of(tj.open_recording(tmp_path / "a.tif"))[0], expected)


def test_white_at_zero_is_turned_over(tmp_path):
    tifffile.imwrite(tmp_path / "a.tif", 255 - movie("u1"), photometric="miniswhite")
    assert_read(tmp_path / "a.tif", movie())


def test_packed_values_outside_their_valid_range_are_missing(tmp_path):
    save_hdf5(tmp_path / "a.nc", movie(), valid_range=[90, 150], scale_factor=0.5, add_offset=1.0)
    outside = (movie() < 90) | (movie() > 150)
    assert_read(tmp_path / "a.nc", np.where(outside, np.nan, movie() / 2 + 1))


def test_a_dataset_for_each_frame_is_joined_by_value_and_gaps_are_missing(tmp_path):
    with h5py.File(tmp_path / "a.h5", "w") as file, h5py.File(tmp_path / "b.h5", "w") as holed:
        holed.create_dataset("frames", (12, 32, 48), "u2", chunks=(1, 32, 48))
        for k, frame in enumerate(movie()):
            file[f"run/frame{k}"] = frame
            if k != 4:
                holed["frames"][k] = frame
    assert_read(tmp_path / "a.h5", movie(), "Joined")
    gap = np.arange(12)[:, None, None] == 4
    assert_read(tmp_path / "b.h5", np.where(gap, np.nan, movie()), "never written")


def test_the_length_of_the_times_tells_their_axis(tmp_path):
    np.savez(tmp_path / "a.npz", frames=np.moveaxis(movie(), 0, 1), time=SECONDS)
    assert assert_read(tmp_path / "a.npz", movie()).times[-1] == 25


def test_stage_positions_are_not_time(tmp_path):
    with tifffile.TiffWriter(tmp_path / "a.ome.tif") as tiff:
        for k, frame in enumerate(movie()):
            tiff.write(frame, metadata={"Plane": {"PositionX": [10.0 * k]}})
    with pytest.raises(tj.InputError, match="12 stage positions"):
        tj.open_recording(tmp_path / "a.ome.tif")


def save_pages(path, frames):
    first, *rest = map(Image.fromarray, frames)
    first.save(path, save_all=True, append_images=rest)


@pytest.mark.parametrize(
    ("name", "write"),
    [
        ("a.npy", np.save),
        ("a.fits", fits.writeto),
        ("imagej.tif", lambda path, frames: tifffile.imwrite(path, frames, imagej=True)),
        ("pages.tif", save_pages),
    ],
)
def test_a_cut_file_gives_its_whole_frames_and_a_warning(name, write, tmp_path):
    write(path := tmp_path / name, movie())
    path.write_bytes(path.read_bytes()[: int(path.stat().st_size * 0.6)])
    recording = tj.open_recording(path)
    assert recording.frames in (6, 7)
    np.testing.assert_array_equal(frames_of(recording), movie()[: recording.frames])
    assert any(isinstance(note, Caution) and "cut short" in note for note in recording.notes)


@pytest.mark.parametrize(
    "names",
    [
        ["f2.png", "f10.png"],
        ["t0.5.png", "t1.png", "t1.25.png", "t1.5.png"],
        ["run1.2.png", "run1.9.png", "run1.10.png", "run1.11.png"],
    ],
)
def test_names_are_sorted_by_value(names):
    assert by_value(names[::-1]) == names


def test_a_row_of_dashes_is_units_under_a_time_and_a_missing_frame_otherwise(tmp_path):
    (path := tmp_path / "a.csv").write_text("time,a,b\n-,-,-\n0,1,2\n1,3,4\n3,5,6\n")
    recording = assert_read(path, np.arange(1.0, 7).reshape(3, 2))
    assert recording.times.tolist() == [0, 1, 3]
    path.write_text("a,b\n-,-\n1,2\n3,4\n")
    np.testing.assert_array_equal(frames_of(tj.open_recording(path))[:, 0], [np.nan, 1, 3])
