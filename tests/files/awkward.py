"""Ordinary inputs that are easy to misread. Each function writes one, named after it.

Unless it says otherwise, a movie is 12 frames of 32 x 48 with values from 84 to 165.
"""

import struct
from fractions import Fraction

import av
import h5py
import imagecodecs
import numpy as np
import scipy.io
import tifffile
from astropy.io import fits
from PIL import Image

INPUTS = {}
SECONDS = np.r_[0:6, 20:26]  # Twelve times with one long gap.
MODEL = """[signal]
amplitude = 60
width = 1.5
[noise]
sigma = 4
[motion]
model = "brownian"
intensity = 1.0
[birth]
rate = 0.1
[background]
method = "auto"
"""


def writes(suffix=""):
    """Register a function that writes a file with this suffix, or else fills a folder."""

    def register(function):
        INPUTS[function.__name__] = function, suffix
        return function

    return register


def movie(dtype="u2"):
    """One spot that moves two cells to the right in each frame."""
    noise = np.random.default_rng(0).normal(100, 4, (12, 32, 48))
    k, y, x = np.ogrid[:12, :32, :48]
    return (
        (noise + 60 * np.exp(-((x - 8 - 2 * k) ** 2 + (y - 10) ** 2) / 4.5)).round().astype(dtype)
    )


def with_holes(value):
    """The movie as float32, with `value` in four cells of each frame."""
    frames = movie("f4")
    frames[:, 0, :4] = value
    return frames


def save_pages(path, description):
    with tifffile.TiffWriter(path, ome=False) as tiff:
        for k, frame in enumerate(movie()):
            tiff.write(frame, metadata=None, description=None if k else description)


def save_hdf5(path, frames, **attributes):
    with h5py.File(path, "w") as file:
        file.create_dataset("frames", data=frames).attrs.update(attributes)


def save_fits(folder, header, numbers=range(12)):
    for k, (number, frame) in enumerate(zip(numbers, movie(), strict=True)):
        fits.writeto(folder / f"v{number}.fits", frame, fits.Header(header(k)), overwrite=True)


def save_video(path, frames, codec, pixels, source="gray", rate=25):
    with av.open(str(path), "w") as container:
        stream = container.add_stream(codec, rate=Fraction(rate))
        pictures = [av.VideoFrame.from_ndarray(f.copy(), format=source) for f in frames]
        stream.height, stream.width, stream.pix_fmt = pictures[0].height, pictures[0].width, pixels
        for picture in (*pictures, None):
            container.mux(stream.encode(picture))


def save_table(path, header, first_cells):
    rows = (f"{cell},{-50 - k},{-60 - k},{-70 - k}\n" for k, cell in enumerate(first_cells))
    path.write_text(f"{header}\n{''.join(rows)}")


# Values.


@writes(".tif")
def palette_tiff(path):
    def paletted(seed, frame):
        greys = np.random.default_rng(seed).permutation(256).astype("u1")
        image = Image.fromarray(np.argsort(greys).astype("u1")[frame])
        image.putpalette(greys.repeat(3).tobytes())
        return image

    first, *rest = (paletted(*own) for own in enumerate(movie("u1")))
    first.save(path, save_all=True, append_images=rest)


@writes(".tif")
def imagej_signed(path):
    metadata = {"axes": "TYX", "cf": 0, "c0": -32768.0, "c1": 1.0, "vunit": "Gray Value"}
    tifffile.imwrite(path, movie() + 32658, imagej=True, metadata=metadata)


@writes(".nc")
def netcdf_unsigned(path):
    save_hdf5(path, movie("u1").view("i1"), _Unsigned=np.bytes_("true"))


@writes(".nc")
def netcdf_missing_value_double(path):
    save_hdf5(path, with_holes(-999.9), missing_value=-999.9)


@writes(".h5")
def hdf5_stopped_early(path):
    with h5py.File(path, "w") as file:
        file.create_dataset("frames", (40, 32, 48), "u2", chunks=(1, 32, 48))[:12] = movie()


@writes()
def hdf5_virtual_part_absent(folder):
    save_hdf5(folder / "part0.h5", movie()[:6])
    layout = h5py.VirtualLayout((12, 32, 48), "u2")
    for i in range(2):
        layout[6 * i : 6 * i + 6] = h5py.VirtualSource(f"part{i}.h5", "frames", (6, 32, 48))
    with h5py.File(folder / "all.h5", "w") as file:
        file.create_virtual_dataset("frames", layout)


@writes()
def pgm_12_bit(folder):
    for k, frame in enumerate(movie(">u2")):
        (folder / f"f{k}.pgm").write_bytes(b"P5\n48 32\n4095\n" + frame.tobytes())


@writes(".avi")
def video_dark_untagged(path):
    luma = (movie(int) - 92).clip(0).astype("u1")
    planes = np.concatenate([luma, np.full((12, 16, 48), 128, "u1")], axis=1)
    save_video(path, planes, "rawvideo", "yuv420p", "yuv420p")


@writes(".tif")
def colour_saturated(path):
    frames = np.zeros((12, 32, 48, 3), "u1")
    frames[..., 0] = np.minimum(2 * movie(), 255)
    tifffile.imwrite(path, frames)


# Orientation and axes.


@writes(".mp4")
def video_rotated(path):
    save_video(path, np.rot90(movie("u1"), axes=(1, 2)), "libx264", "yuv420p")
    data = bytearray(path.read_bytes())
    matrix = (0, 1 << 16, 0, -1 << 16, 0, 0, 0, 0, 1 << 30)
    struct.pack_into(">9i", data, data.index(b"tkhd") + 44, *matrix)
    path.write_bytes(data)


@writes(".nc")
def netcdf_time_last(path):
    with h5py.File(path, "w") as file:
        frames = file.create_dataset("echo", data=np.moveaxis(movie(), 0, -1))
        for axis, name in enumerate(("range", "azimuth", "time")):
            file[name] = np.arange(frames.shape[axis], dtype=float)
            file[name].make_scale(name)
            frames.dims[axis].attach_scale(file[name])


# Order.


@writes()
def names_with_decimals(folder):
    for k, frame in enumerate(movie("u1"), 1):
        Image.fromarray(frame).save(folder / f"t_{round(k * 0.05, 2)}s.png")


@writes()
def fits_names_out_of_order(folder):
    numbers = (5, 2, 9, 1, 7, 3, 12, 4, 8, 6, 11, 10)
    save_fits(folder, lambda k: {"DATE-OBS": f"2024-03-01T03:{SECONDS[k]:02d}:00"}, numbers)


@writes(".csv")
def sensors_newest_first(path):
    save_table(path, "time,s1,s2,s3", SECONDS[::-1])


@writes(".tif")
def tiff_stack_then_appended(path):
    tifffile.imwrite(path, movie()[:6])
    for frame in movie()[6:]:
        tifffile.imwrite(path, frame, append=True)


@writes(".tif")
def tiff_batches_of_three(path):
    path.unlink(missing_ok=True)
    for batch in np.split(movie(), 4):
        tifffile.imwrite(path, batch, append=True, photometric="rgb", planarconfig="separate")


# Times.


@writes()
def fits_one_date_absent(folder):
    save_fits(
        folder, lambda k: {} if k == 3 else {"DATE-OBS": f"2024-03-01T03:{SECONDS[k]:02d}:00"}
    )


@writes(".npz")
def npz_datetimes(path):
    np.savez(path, frames=movie(), time=np.datetime64("2024-03-01") + SECONDS.astype("m8[s]"))


@writes(".ome.tif")
def ome_slices_with_times(path):
    tifffile.imwrite(path, movie(), metadata={"axes": "ZYX", "Plane": {"DeltaT": SECONDS.tolist()}})


@writes(".mkv")
def video_steady_700_fps(path):
    save_video(path, movie("u1"), "ffv1", "gray", rate=700)


# Tables.


@writes()
def tracks_y_with_unit(folder):
    (folder / "truth.csv").write_text("track,frame,x,y\n0,0,8,10\n0,1,10,10\n")
    (folder / "found.csv").write_text("track,frame,x,y_px\n0,0,8,30\n0,1,10,30\n")


@writes(".csv")
def tracks_in_microns(path):
    path.write_text(
        "TRACK_ID,POSITION_X,POSITION_Y,POSITION_Z,FRAME\n,(micron),(micron),(micron),\n"
        "0,1.28,1.6,0,0\n0,1.6,1.6,0,1\n"
    )


@writes(".csv")
def tracks_unlinked_minus_one(path):
    path.write_text("y,x,frame,trajectory\n2,3,0,0\n2,4,1,0\n9,9,0,-1\n30,1,1,-1\n5,40,2,-1\n")


@writes(".csv")
def tracks_named_with_hash(path):
    path.write_text("track,frame,x,y\nA,0,1,2\nA,1,1,3\n#2,0,5,5\n#2,1,5,6\n")


@writes(".csv")
def tracks_total_row(path):
    path.write_text("track,frame,x,y\nA,0,1,2\nA,1,1,3\nTotal,1,2,5\n")


@writes(".csv")
def sensors_numbered_header(path):
    path.write_text("101,102,103\n" + "-51.5,-60.5,-70.5\n" * 6)


@writes(".csv")
def positions_y_before_x(path):
    path.write_text("node,y_m,x_m\n1,0,10\n2,5,20\n3,7,30\n")


@writes(".csv")
def positions_first_cell_empty(path):
    path.write_text("name,x,y\ndoor,,1.5\nwindow,2,2.5\ndesk,3.5,4\nshelf,7.5,8\n")


# Sound files that look damaged.


@writes(".ome.tif")
def ome_stopped_early(path):
    ome = tifffile.OmeXml()
    ome.addimage("u2", (20, 32, 48), (20, 1, 1, 32, 48, 1), axes="TYX")
    save_pages(path, ome.tostring())


@writes(".h5")
def hdf5_lz4(path):
    options = {"chunks": (1, 32, 48), "compression": 32004, "allow_unknown_filter": True}
    with h5py.File(path, "w") as file:
        frames = file.create_dataset("frames", (12, 32, 48), "u2", **options)
        for k, frame in enumerate(movie()):
            frames.id.write_direct_chunk((k, 0, 0), imagecodecs.lz4h5_encode(frame.tobytes()))


@writes(".nc")
def netcdf_classic(path):
    with scipy.io.netcdf_file(path, "w") as file:
        for name, size in (("time", 12), ("y", 32), ("x", 48)):
            file.createDimension(name, size)
        file.createVariable("frames", "f4", ("time", "y", "x"))[:] = movie()


@writes(".fits")
def fits_bzero_as_text(path):
    fits.writeto(path, movie("i2"), overwrite=True)
    end = b"END".ljust(80)
    path.write_bytes(
        path.read_bytes().replace(end + b" " * 80, b"BZERO   = '0'".ljust(80) + end, 1)
    )


@writes()
def hdf5_external_link(folder):
    save_hdf5(folder / "data.h5", movie())
    with h5py.File(folder / "main.nxs", "w") as file:
        file["entry/data/data"] = h5py.ExternalLink("data.h5", "frames")
        file["entry/instrument/pixel_mask"] = np.zeros((32, 48), "u4")


@writes()
def jpeg_with_preview(folder):
    for k, frame in enumerate(movie("u1")):
        image = Image.fromarray(frame).convert("RGB")
        preview = image.resize((12, 8))
        image.save(folder / f"p{k}.jpg", "MPO", save_all=True, append_images=[preview])


@writes(".ome.tif")
def ome_frame_by_frame(path):
    with tifffile.TiffWriter(path) as tiff:
        for frame in movie():
            tiff.write(frame)


@writes(".tif")
def tiff_batches_of_six(path):
    path.unlink(missing_ok=True)
    for batch in np.split(movie(), 2):
        tifffile.imwrite(path, batch, append=True)


@writes(".fits")
def fits_extension_per_frame(path):
    fits.HDUList([fits.PrimaryHDU(), *map(fits.ImageHDU, movie())]).writeto(path, overwrite=True)


@writes(".csv")
def tracks_trackpy_two_indices(path):
    path.write_text("frame,particle,y,x,frame,particle\n0,7,1.5,4,0,7\n1,7,2.5,5,1,7\n")


@writes(".csv")
def tracks_note_on_two_lines(path):
    path.write_text('track,frame,x,y,note\n0,0,1,2,"dim\nspot"\n0,1,1,3,clear\n')


@writes(".xml")
def tracks_isbi(path):
    path.write_text(
        '<?xml version="1.0" encoding="UTF-8"?>\n<root>\n  <TrackContestISBI2012>\n    <particle>\n'
        '      <detection t="0" x="1.0" y="2.0" z="0.0"/>\n'
        "    </particle>\n  </TrackContestISBI2012>\n</root>\n"
    )


@writes(".csv")
def sensors_local_dates(path):
    save_table(path, "timestamp,s1,s2,s3", (f"2024/03/04 09:00:{s:02d}" for s in SECONDS))


@writes(".csv")
def sensors_last_joins_late(path):
    path.write_text("1,2,3.5,\n" * 30 + "1,2,3.5,4\n" * 30)


# Limits.


@writes(".toml")
def capacity_over_the_limit(path):
    path.write_text(f"{MODEL}[filter]\ncapacity = 2000000\n")


@writes(".csv")
def tracks_huge_frame_numbers(path):
    path.write_text("track,frame,x,y\n0,1700000000,1,2\n0,1700000001,1,3\n")


def written(name, folder):
    function, suffix = INPUTS[name]
    path = folder / f"{name}{suffix}"
    if not suffix:
        path.mkdir()
    function(path)
    return path
