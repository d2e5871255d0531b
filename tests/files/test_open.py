"""Axes, values, times and refusals of `open_recording`."""

import pickle
import struct
import zlib

import h5py
import jax.numpy as jnp
import numpy as np
import pytest
import tifffile
from astropy.io import fits
from hypothesis import given, settings
from hypothesis import strategies as st
from PIL import Image
from scipy.io import savemat

import tiemb_jax as tj
from tiemb_jax._errors import InputError
from tiemb_jax._files.formats import raw
from tiemb_jax._files.open import open_recording

SCENE = np.random.default_rng(1).uniform(1, 9, (7, 5, 6))
BYTES = (SCENE * 20).astype(np.uint8)


def read(source, run=0, **options):
    return np.concatenate(list(open_recording(source, **options).chunks(run, 0, 3)))


def refilled():
    buffer = np.empty((5, 6))
    for frame in SCENE:
        buffer[:] = frame
        yield buffer


@pytest.mark.parametrize(
    "source", [SCENE.tolist, refilled, lambda: list(SCENE), lambda: jnp.asarray(SCENE)]
)
def test_any_array_or_iterator_gives_its_frames(source):
    np.testing.assert_allclose(read(source()), SCENE, rtol=1e-6)


def test_an_iterator_is_read_once():
    recording = open_recording(iter(SCENE))
    assert (recording.frames, recording.repeatable) == (None, False)
    assert open_recording(recording) is recording
    assert len(read(recording)) == 7
    with pytest.raises(InputError, match="only once"):
        read(recording)


@pytest.mark.parametrize("wrap", [np.ma.asarray, list, iter])
def test_masked_cells_are_nan(wrap):
    frames = read(wrap(np.ma.masked_greater(BYTES, 150)))
    np.testing.assert_array_equal(frames, np.where(BYTES > 150, np.nan, BYTES))


@pytest.mark.parametrize(
    ("stored", "expected"),
    [("u1", "f4"), (">i2", "f4"), ("f2", "f4"), ("c8", "f4"), ("i4", "f8"), ("c16", "f8")],
)
def test_precision_follows_the_source(stored, expected):
    assert read(BYTES.astype(stored)).dtype == expected


@pytest.mark.parametrize("mode", ["L", "RGB"])
def test_a_mask_is_not_saturated(mode, tmp_path):
    for number, row in enumerate([[0, 255], [9, 255], [255, 255]]):
        Image.fromarray(np.array([row], np.uint8)).convert(mode).save(tmp_path / f"{number}.png")
    np.testing.assert_array_equal(read(tmp_path), [[[0, 255]], [[9, np.nan]], [[np.nan] * 2]])
    assert np.isnan(read(tmp_path, saturation=255)[0, 0, 1])


def test_the_top_of_a_short_integer_is_saturated_unless_told_otherwise():
    frames = np.array([[[254, 255]]], np.uint8)
    assert "--saturation inf" in open_recording(frames).notes[0]
    np.testing.assert_array_equal(read(frames), [[[254, np.nan]]])
    np.testing.assert_array_equal(read(frames, saturation=np.inf), frames)
    same = frames.astype(np.float32)
    np.testing.assert_array_equal(read(same, saturation=255), read(frames))
    assert same.max() == 255


def test_power_and_decibels_become_amplitude():
    np.testing.assert_allclose(read(SCENE**2, scale="power"), SCENE)
    np.testing.assert_allclose(read(20 * np.log10(SCENE), scale="dB"), SCENE)
    assert read(np.full((1, 2, 2), -np.inf), scale="db").max() == 0


def test_colours_mix_to_grey_or_one_is_chosen():
    colour = np.stack([BYTES, BYTES // 2, BYTES // 3], -1)
    np.testing.assert_allclose(read(colour), colour @ [0.299, 0.587, 0.114], rtol=1e-6)
    np.testing.assert_array_equal(read(colour, axes="TYX", channel=1), BYTES // 2)


@pytest.mark.parametrize(
    ("shape", "options", "expected"),
    [
        ((5, 6, 7), {"frame_shape": (5, 6)}, (7, (5, 6))),
        ((5, 6), {"frame_shape": (5, 6)}, (1, (5, 6))),
        ((7, 30), {"frame_shape": (5, 6)}, (7, (5, 6))),
        ((7, 5, 6, 2), {"frame_shape": (5, 6)}, (7, (5, 6, 2))),
        ((9, 7), {"frame_shape": (9,), "sensors": True}, (7, (9,))),
        ((7, 9, 2), {"frame_shape": (9,), "sensors": True}, (7, (9, 2))),
        ((1, 9, 1), {"frame_shape": (9,), "sensors": True}, (1, (9,))),
    ],
)
def test_the_model_tells_the_axes(shape, options, expected):
    recording = open_recording(np.ones(shape), **options)
    assert (recording.frames, recording.frame_shape) == expected


@settings(max_examples=60, derandomize=True, deadline=None)
@given(
    order=st.permutations(range(4)),
    shape=st.tuples(*[st.integers(1, 6)] * 4),
    layout=st.sampled_from("CF"),
    piece=st.sampled_from([8, 100, 2**22]),
    size=st.integers(1, 7),
)
def test_any_order_of_axes_reads_back(tmp_path_factory, order, shape, layout, piece, size):
    runs = np.arange(np.prod(shape), dtype=">f4").reshape(shape)
    path = tmp_path_factory.getbasetemp() / "runs.npy"
    np.save(path, np.array(runs.transpose(order), order=layout))
    recording = open_recording(path, axes="".join("rtyx"[i] for i in order))
    start = shape[1] // 2
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(raw, "_PIECE_BYTES", piece)
        chunks = list(recording.chunks(shape[0] - 1, start, size))
    assert recording.runs == shape[0]
    assert all(len(chunk) == size for chunk in chunks[:-1])
    np.testing.assert_array_equal(np.concatenate(chunks), runs[-1, start:])


@pytest.mark.parametrize(
    "text",
    [
        "0\n1.5\n60\n",
        "Time (s)\r\n0\r\n1,5\r\n60\r\n",
        "frame;time\n0;0\n1;1,5\n2;60\n",
        "0 1.5 60",
        "2024-01-31T23:59:00\n2024-01-31T23:59:01.5\n2024-02-01T00:00:00\n",
    ],
)
def test_times_come_from_a_text_file(tmp_path, text):
    (tmp_path / "t.txt").write_text(text)
    times = open_recording(SCENE[:3], times=tmp_path / "t.txt").times
    np.testing.assert_array_equal(times - times[0], [0, 1.5, 60])


def with_value(value):
    frames = SCENE.copy()
    frames[4, 1, 1] = value
    return frames


@pytest.mark.parametrize(
    ("source", "options", "message"),
    [
        (with_value(np.inf), {}, "Frame 4 of the array holds an infinite value"),
        (with_value(-1), {"scale": "power"}, "Frame 4 .* negative power.*--scale db"),
        (SCENE, {"scale": "log"}, "--scale must be linear, power or db"),
        (SCENE * 1j, {"scale": "db"}, "complex amplitudes"),
        (SCENE, {"saturation": np.nan}, "--saturation must be a number"),
        (SCENE, {"axes": "TYQ"}, "--axes TYQ must use each of these letters"),
        (SCENE, {"axes": "TYS"}, "Y and X for an image"),
        (SCENE, {"axes": "RTYX"}, "names 4 axes, but the array has 3"),
        (iter(SCENE), {"axes": "YXT"}, "must begin with T"),
        (SCENE, {"array": "a"}, "Pass the array itself"),
        (SCENE, {"channel": 2}, "--channel 2 is out of range"),
        (SCENE, {"frame_shape": (8, 9)}, r"frames of 5 x 6, but grid.cells = \[9, 8\]"),
        (SCENE[0], {"frame_shape": (9,), "sensors": True}, "the model expects 9"),
        (np.ones((2, 7, 5, 6)), {}, "Cannot tell the axes .* Give --axes"),
        (np.ones(9), {}, "one row of 9 values"),
        (np.ones((0, 5, 6)), {}, "is empty"),
        (np.full((2, 2, 2), "a"), {}, "not numbers"),
        (["a.png"], {}, "Frame 0 of the list holds <U5"),
        ([[[1, 2], [3]]], {}, "rows of unequal length"),
        ([SCENE[0], SCENE[1, 1:]], {}, "Frame 1 of the list is 4 x 6"),
        (iter([]), {}, "no frames in the iterator"),
        (3, {}, "Cannot take frames from int"),
        (np.broadcast_to(0, (2, 10**5, 10**5)), {"axes": "TYX"}, "over the limit of .* cells"),
        (np.broadcast_to(0, (10**9, 2, 2)), {}, "over the limit of .* frames"),
        (SCENE, {"times": [0, 1]}, "has 2 times, but the array has 7"),
        (SCENE[:3], {"times": [0, 1, 1]}, "must increase, but frame 2"),
        (SCENE[:3], {"times": [0, np.nan, 1]}, "no time for frame 1"),
        (SCENE, {"times": SCENE}, "in one column"),
        (SCENE, {"times": ["a"]}, "--times must be numbers"),
        (iter(SCENE), {"times": range(5)}, "more frames than the 5"),
        (iter(SCENE), {"times": range(9)}, "ended after 7 frames"),
    ],
)
def test_bad_arrays_and_options_are_explained(source, options, message):
    with pytest.raises(InputError, match=message):
        read(source, **options)


def huge_npy(path):
    with path.open("wb") as file:
        header = {"descr": "<f8", "fortran_order": False, "shape": (10**6,) * 3}
        np.lib.format.write_array_header_1_0(file, header)


def huge_png(path):
    Image.fromarray(BYTES[0]).save(path)
    data = bytearray(path.read_bytes())
    data[16:24] = struct.pack(">II", 10**5, 10**5)
    data[29:33] = struct.pack(">I", zlib.crc32(data[12:29]))
    path.write_bytes(data)


def huge_tiff(path):
    tifffile.imwrite(path, BYTES, compression="zlib", metadata=None)
    with tifffile.TiffFile(path, mode="r+") as file:
        for tag in ("ImageWidth", "ImageLength"):
            file.pages.first.tags[tag].overwrite(10**5)


def huge_fits(path):
    fits.writeto(path, SCENE)
    path.write_bytes(path.read_bytes().replace(b"          6", b"60000000000", 1))


def huge_mat(path):
    savemat(path, {"a": SCENE})
    shape, claim = struct.pack("<3i", *SCENE.shape), struct.pack("<3i", *[10**5] * 3)
    path.write_bytes(path.read_bytes().replace(shape, claim))


def unwritten_hdf5(path):
    with h5py.File(path, "w") as file:
        file.create_dataset("a", (10**6, 1000, 1000), "f4", chunks=True)


def images(**shapes):
    def save(path):
        path.mkdir()
        for name, shape in shapes.items():
            tifffile.imwrite(path / f"{name}.tif", np.ones(shape, np.uint8))

    return save


def volumes(path):
    tifffile.imwrite(path, np.stack([BYTES] * 2), imagej=True, metadata={"axes": "TZYX"})


def test_a_tiff_with_time_and_slices_is_a_volume_over_time(tmp_path):
    volumes(tmp_path / "a.tif")
    recording = tj.open_recording(tmp_path / "a.tif", saturation=np.inf)
    np.testing.assert_array_equal(next(recording.chunks(0, 0, 9)), [BYTES] * 2)
    with pytest.raises(tj.InputError, match=r"volume over time.*dimensions = 3.*--axes TRYX"):
        tj.open_recording(tmp_path / "a.tif", rank=2)


@pytest.mark.parametrize("axes", ["TX", "XT", "TZYX", "XYZT", "ZTYX"])
def test_the_axes_of_profiles_and_volumes_may_come_in_any_order(axes):
    usual = "TX" if len(axes) == 2 else "TZYX"
    frames = np.random.default_rng(0).random((5, 6, 7, 8)[: len(axes)])
    stored = frames.transpose([usual.index(letter) for letter in axes])
    np.testing.assert_allclose(next(tj.open_recording(stored, axes=axes).chunks(0, 0, 9)), frames)


ONE = (5, 6)
BAD_FILES = [
    ("a.npy", lambda path: None, "does not exist"),
    ("a.tif", lambda path: path.touch(), "is empty"),
    ("a.docx", lambda path: path.write_text("words"), "not in a known format"),
    ("a.npy", lambda path: np.save(path, np.array([{}])), "pickled"),
    ("a.npy", lambda path: path.write_bytes(pickle.dumps(SCENE)), "pickled"),
    ("a.npz", lambda path: np.savez(path, a=np.array([{}])), "pickled"),
    ("a.npz", lambda path: np.savez(path, a=SCENE, b=SCENE), r"a \(7 x 5 x 6\), b .*--array"),
    ("a.mat", lambda path: savemat(path, {"a": "words"}), "no array of numbers"),
    ("a.npy", lambda path: np.save(path, np.ones((8, 8, 30))), "--axes, such as TYX .* or YXT"),
    ("a.mat", lambda path: savemat(path, {"a": np.ones((30, 8, 8))}), "Give --axes"),
    ("a.npy", huge_npy, "its header claims 1000000 x"),
    ("a.png", huge_png, "over the limit"),
    ("a.tif", huge_tiff, "over the limit"),
    ("a.fits", huge_fits, "its header claims 7 x 5 x 60000000000"),
    ("a.mat", huge_mat, "claims 100000 x"),
    ("a.h5", unwritten_hdf5, "none of its values were written"),
    ("a.mp4", lambda path: path.write_text("words"), "damaged"),
    ("a", images(), "holds no TIFF, PNG"),
    ("a", images(f1=ONE, f2=(6, 6)), "f2.tif is 6 x 6 of uint8, but f1.tif is 5 x 6"),
    ("a", images(f1=(7, 5, 6), f2=(7, 5, 6)), "not one frame"),
    ("a", images(f1=ONE, f2=ONE, g1=ONE, g2=ONE), r"several series.*--array 'f\*.tif'"),
]


@pytest.mark.parametrize(("name", "save", "message"), BAD_FILES)
def test_bad_files_are_named_and_explained(tmp_path, name, save, message):
    save(tmp_path / name)
    with pytest.raises(InputError, match=message) as caught:
        read(tmp_path / name)
    assert str(tmp_path / name) in str(caught.value)


def test_one_of_several_arrays_is_chosen_by_name(tmp_path):
    np.savez(tmp_path / "a.npz", a=SCENE, b=2 * SCENE)
    np.testing.assert_array_equal(read(tmp_path / "a.npz", array="b"), 2 * SCENE)
    with pytest.raises(InputError, match=r"--array c does not name one array .* It has a \("):
        read(tmp_path / "a.npz", array="c")
    images(f1=ONE, f2=ONE, g1=ONE, g2=ONE, g3=ONE)(tmp_path / "a")
    assert len(read(tmp_path / "a", array="g*")) == 3
