"""Ways to save a scene of 11 frames of 16 × 24 bytes."""

import gzip
from fractions import Fraction

import av
import h5py
import numpy as np
import tifffile
from astropy.io import fits
from PIL import Image
from scipy.io import savemat

SCENE = np.random.default_rng(0).integers(1, 250, (11, 16, 24), dtype=np.uint8)
RGB = np.repeat(SCENE[..., None], 3, -1)
RGBA = np.concatenate([RGB, np.full_like(RGB[..., :1], 255)], -1)
TIME_LAST = SCENE.transpose(1, 2, 0)


def npy(array):
    def save(path):
        with path.open("wb") as file:
            np.save(file, array)

    return save


def tiff(array, **options):
    return lambda path: tifffile.imwrite(path, array, **options)


def appended_tiff(path, scene=SCENE):
    for frame in scene:
        tifffile.imwrite(path, frame, append=True)


def pillow_stack(path, scene=SCENE):
    first, *rest = map(Image.fromarray, scene)
    first.save(path, save_all=True, append_images=rest)


def hdf5(path, array=SCENE, **others):
    with h5py.File(path, "w") as file:
        file.create_dataset("a/b/data", data=array, compression="gzip")
        file["a/gain"] = np.ones(3)
        for name, value in others.items():
            file[f"a/b/{name}"] = value


def labelled_hdf5(path, scene=SCENE):
    with h5py.File(path, "w") as file:
        file["data"] = scene.transpose(2, 0, 1)
        for axis, label in zip(file["data"].dims, ("x", "time", "y"), strict=True):
            axis.label = label


def matlab_73(path, scene=SCENE):
    with h5py.File(path, "w", userblock_size=512) as file:
        file["movie"] = scene.transpose(1, 2, 0).T.astype(float)
        file["movie"].attrs["MATLAB_class"] = np.bytes_("double")
    with path.open("r+b") as file:
        file.write(b"MATLAB 7.3 MAT-file".ljust(124) + b"\0\2IM")


def fits_file(array, kind=fits.ImageHDU):
    return lambda path: fits.HDUList([fits.PrimaryHDU(), kind(array)]).writeto(path)


def zipped_fits(path, scene=SCENE):
    fits_file(scene)(path.with_suffix(""))
    path.write_bytes(gzip.compress(path.with_suffix("").read_bytes()))


def folder(suffix, array=SCENE, numbers=range(11)):
    def save(path):
        path.mkdir()
        for number, frame in zip(numbers, array, strict=True):
            file = path / f"f{number}{suffix}"
            fits.writeto(file, frame) if suffix == ".fits" else Image.fromarray(frame).save(file)
        for stray in ("notes.txt", "Thumbs.db", f"._f1{suffix}", "preview.png"):
            (path / stray).write_text("stray")

    return save


def video(codec, layout, array=SCENE, ticks=range(11), **options):
    def save(path):
        with av.open(str(path), "w") as container:
            stream = container.add_stream(codec, rate=30, options=options)
            coder = stream.codec_context
            coder.height, coder.width, coder.pix_fmt = 16, 24, layout
            for tick, pixels in zip(ticks, array, strict=True):
                frame = av.VideoFrame.from_ndarray(pixels, "gray" if pixels.ndim == 2 else "rgb24")
                frame.pts, frame.time_base = tick, Fraction(1, 30)
                container.mux(stream.encode(frame))
            container.mux(stream.encode())

    return save


def forms_of(scene):
    """For each file name, a function that saves the scene there."""
    rgb, time_last = np.repeat(scene[..., None], 3, -1), scene.transpose(1, 2, 0)
    rgba = np.concatenate([rgb, np.full_like(rgb[..., :1], 255)], -1)
    return {
        "plain.npy": npy(scene),
        "Ünï code.NPY": npy(scene.astype(">i4")),
        "fortran.npy": npy(np.asfortranarray(scene, np.float32)),
        "complex.npy": npy(scene * np.complex64(1j)),
        "rgb.npy": npy(rgb.astype(float)),
        "padded.npy": npy(scene[:, None]),
        "plain.npz": lambda path: np.savez(path, gain=np.ones(3), movie=scene, mask=scene < 0),
        "packed.npz": lambda path: np.savez_compressed(path, movie=np.asfortranarray(scene)),
        "v5.mat": lambda path: savemat(path, {"movie": time_last, "rate": 3, "title": "a"}),
        "complex.mat": lambda path: savemat(path, {"iq": time_last * 1j}, do_compression=True),
        "struct.mat": lambda path: savemat(path, {"run": {"movie": time_last, "rate": 3}}),
        "rgb.mat": lambda path: savemat(path, {"movie": rgb.transpose(1, 2, 3, 0)}),
        "v73.mat": lambda path: matlab_73(path, scene),
        "nested.h5": lambda path: hdf5(path, scene),
        "labelled.hdf5": lambda path: labelled_hdf5(path, scene),
        "plain.TIF": tiff(scene, metadata=None),
        "big.tif": tiff(scene.astype(np.uint16), bigtiff=True, byteorder=">"),
        "lzw.tif": tiff(scene, compression="lzw"),
        "tiled.tif": tiff(scene, tile=(16, 16), compression="zlib", metadata=None),
        "slices.tif": tiff(scene, imagej=True, metadata={"axes": "ZYX"}),
        "channels.tif": tiff(scene, imagej=True),
        "one_directory.tif": tiff(scene, imagej=True, truncate=True, metadata={"axes": "TYX"}),
        "movie.ome.tif": tiff(scene, metadata={"axes": "TYX"}),
        "rgba.tif": tiff(rgba, photometric="rgb", compression="zlib"),
        "planar.tif": tiff(rgb.transpose(0, 3, 1, 2), photometric="rgb", planarconfig="separate"),
        "appended.tif": lambda path: appended_tiff(path, scene),
        "pillow.tif": lambda path: pillow_stack(path, scene),
        "animated.png": lambda path: pillow_stack(path, scene),
        "cube.fits": fits_file(scene.astype(np.float32)),
        "unsigned.fit": fits_file(scene.astype(np.uint16)),
        "rice.fits.fz": fits_file(scene.astype(np.uint16), fits.CompImageHDU),
        "zipped.fits.gz": lambda path: zipped_fits(path, scene),
        "png": folder(".png", scene),
        "png16": folder(".PNG", scene.astype(np.uint16)),
        "rgba": folder(".png", rgba),
        "bmp": folder(".bmp", rgb),
        "tiff": folder(".tiff", scene),
        "fits": folder(".fits", scene),
        "grey.mkv": video("ffv1", "gray", scene),
        "grey.avi": video("ffv1", "gray", scene),
        "rgb.mov": video("png", "rgb24", rgb),
    }
