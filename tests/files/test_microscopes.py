"""Microscopes' own formats, with their units, and `tiemb info`."""

import json
import struct
import subprocess
import sys

import numpy as np
import pytest
import tifffile

import tiemb_jax as tj
from tests.files.awkward import movie
from tests.files.test_awkward import assert_read, frames_of


def test_nd2(recordings):
    nd2, path = pytest.importorskip("nd2"), recordings / "formats" / "nd2" / "cluster.nd2"
    recording = assert_read(path, nd2.imread(path)[:, :, 1], channel=1)
    assert (recording.frames, recording.frame_shape) == (3, (10, 31, 38))
    assert recording.units[:3] == pytest.approx((0.167809, 0.167809, 0.5), rel=1e-5)
    assert recording.seconds[0] == 0 < recording.units.interval


def test_lif(recordings):
    path = recordings / "formats" / "lif" / "LeicaLASX_xz-plane_example.lif"
    expected = pytest.importorskip("liffile").imread(path, 1)
    recording = assert_read(path, expected, "x-z-t", saturation=np.inf)
    assert list(filter(None, recording.units)) == pytest.approx([0.198425] * 2 + [0.545], rel=1e-3)


def test_spe_has_the_values_of_its_tiff(recordings):
    pytest.importorskip("imageio")
    folder = recordings / "recordings" / "membrane"
    assert_read(folder / "frames.SPE", tifffile.imread(folder / "frames.tif"))


def test_czi_as_the_library_of_zeiss_writes_it(tmp_path):
    czi = pytest.importorskip("pylibCZIrw.czi")
    with czi.create_czi(str(path := tmp_path / "a.czi")) as file:
        for k, c, scene in np.ndindex(12, 2, 2):
            frame = (movie()[k] + 10 * c + 100 * scene)[..., None].astype("u2")
            file.write(frame, (100 * scene, 0), {"T": k, "C": c}, scene=scene)
        file.write_metadata(scale_x=0.2e-6, scale_y=0.25e-6)
    with pytest.raises(tj.InputError, match="scenes 0, 1"):
        tj.open_recording(path, channel=1)
    recording = assert_read(path, movie() + 110, array="1", channel=1)
    assert recording.units[:2] == pytest.approx((0.2, 0.25))


def test_czi_gives_the_time_stamps_that_zen_attaches(tmp_path):
    czi = pytest.importorskip("pylibCZIrw.czi")
    with czi.create_czi(str(path := tmp_path / "a.czi")) as file:
        for k, frame in enumerate(movie()):
            file.write(frame[..., None].astype("u2"), plane={"T": k})
    assert "no time for each frame" in " ".join(tj.open_recording(path).notes)
    data, stamps = bytearray(path.read_bytes()), 500 + 0.25 * np.arange(12.0) ** 2

    def attach(name, head, content):
        body = head.ljust(256, b"\0") + content
        data.extend(struct.pack("<16sqq", name, len(body), len(body)) + body)

    entry = struct.pack("<2s10xq20x8s80s", b"A1", len(data), b"CZTIMS", b"TimeStamps")
    attach(
        b"ZISRAWATTACH", struct.pack("<i12x", 104) + entry, struct.pack("<ii12d", 104, 12, *stamps)
    )
    data[104:112] = struct.pack("<q", len(data))
    attach(b"ZISRAWATTDIR", struct.pack("<i", 1), entry)
    path.write_bytes(data)
    np.testing.assert_allclose(np.diff(assert_read(path, movie()).times), np.diff(stamps))


@pytest.mark.parametrize("version", [2, 3])
def test_ome_zarr(version, tmp_path):
    root = pytest.importorskip("zarr").open_group(tmp_path / "a.zarr", zarr_format=version)
    for level, step in (("0", 1), ("1", 2)):
        root.create_array(level, data=movie()[:, None, ::step, ::step])
    axes = [{"name": "t", "type": "time", "unit": "millisecond"}, {"name": "c", "type": "channel"}]
    axes += [{"name": name, "type": "space", "unit": "nanometer"} for name in "yx"]
    change = [{"type": "scale", "scale": [50, 1, 160, 150]}]
    image = {
        "multiscales": [
            {
                "axes": axes,
                "datasets": [{"path": "0", "coordinateTransformations": change}, {"path": "1"}],
            }
        ]
    }
    root.attrs.update(image if version == 2 else {"ome": image})
    assert assert_read(tmp_path / "a.zarr", movie()).units == pytest.approx(
        (0.15, 0.16, None, 0.05)
    )


@pytest.mark.parametrize(
    ("name", "options"),
    [
        (
            "a.tif",
            {
                "imagej": True,
                "resolution": (5, 4),
                "metadata": {"axes": "TYX", "unit": "micron", "finterval": 0.05},
            },
        ),
        (
            "a.ome.tif",
            {
                "metadata": {
                    "axes": "TYX",
                    "PhysicalSizeX": 200,
                    "PhysicalSizeXUnit": "nm",
                    "PhysicalSizeY": 0.25,
                    "TimeIncrement": 50,
                    "TimeIncrementUnit": "ms",
                }
            },
        ),
    ],
)
def test_the_units_of_a_tiff_are_read_and_can_be_replaced(name, options, tmp_path):
    tifffile.imwrite(path := tmp_path / name, movie(), **options)
    recording = assert_read(path, movie(), "cells of 0.2 × 0.25 µm and frames 0.05 s apart")
    assert recording.units == pytest.approx((0.2, 0.25, None, 0.05))
    assert tj.open_recording(path, pixel_size=3).units == pytest.approx((3, 3, None, 0.05))


def test_dots_for_each_inch_are_not_a_pixel_size(tmp_path):
    tifffile.imwrite(tmp_path / "a.tif", movie(), resolution=(72, 72))
    recording = tj.open_recording(tmp_path / "a.tif")
    assert not any(recording.units) and len(frames_of(recording)) == 12


def test_info_describes_a_file_of_several_channels_without_jax(tmp_path):
    frames, details = np.stack([movie()] * 2, axis=1), {"axes": "TCYX", "finterval": 2}
    tifffile.imwrite(tmp_path / "a.tif", frames, imagej=True, metadata=details)
    script = (
        "import sys; from tiemb_jax._cli.main import main\n"
        "assert main(sys.argv[1:]) == 0 and 'jax' not in sys.modules"
    )
    words = [sys.executable, "-c", script, "info", tmp_path / "a.tif", "--json"]
    facts = json.loads(subprocess.run(words, capture_output=True, check=True).stdout)
    expected = {"axes": "TCYX", "size": [12, 2, 32, 48], "type": "uint16", "interval_s": 2}
    assert expected.items() <= facts.items()
