"""Choosing the reader for a path."""

import importlib
from pathlib import Path

from tiemb_jax._errors import InputError
from tiemb_jax._files.stored import Request, Stored, decoding
from tiemb_jax._files.text import PathLike, existing

_SUFFIXES = {
    "npy": ".npy .npz",
    "matlab": ".mat",
    "hdf5": ".h5 .hdf5 .hdf .he5 .nxs .nc",
    "tiff": ".tif .tiff .btf .tf8 .stk .lsm",
    "fits": ".fits .fit .fts .fz",
    "image": ".png .bmp .jpg .jpeg .pgm .ppm .gif",
    "video": ".mp4 .m4v .mov .avi .mkv .webm .mpg .mpeg .wmv .ogv",
    "nikon": ".nd2",
    "zeiss": ".czi",
    "leica": ".lif",
    "spe": ".spe",
    "rows": ".csv .tsv .txt .dat",
}
_SIGNATURES = {
    "npy": (b"\x93NUMPY",),
    "matlab": (b"MATLAB ",),
    "hdf5": (b"\x89HDF",),
    "netcdf": (b"CDF\x01", b"CDF\x02"),
    "nikon": (b"\xda\xce\xbe\x0a",),
    "zeiss": (b"ZISRAWFILE",),
    "tiff": (b"II*\0", b"MM\0*", b"II+\0", b"MM\0+"),
    "fits": (b"SIMPLE  =",),
    "image": (b"\x89PNG", b"\xff\xd8\xff"),
}
_WITH_ARRAYS = (
    "npy",
    "matlab",
    "hdf5",
    "tiff",
    "fits",
    "netcdf",
    "nikon",
    "zeiss",
    "leica",
    "zarr",
)
_ZARR_MARKS = ("zarr.json", ".zgroup", ".zarray")


def format_by_name(path: Path) -> str | None:
    """The reader that a file's extension calls for."""
    suffix = path.suffix.lower()
    if suffix == ".gz" and format_by_name(path.with_suffix("")) == "fits":
        return "fits"
    return next((name for name, known in _SUFFIXES.items() if suffix in known.split()), None)


def open_path(path: PathLike, request: Request) -> Stored:
    """The array in a file or a folder."""
    path = existing(path)
    with decoding(path):
        name = "folder" if path.is_dir() else _format(path)
        if name == "folder" and any((path / mark).is_file() for mark in _ZARR_MARKS):
            name = "zarr"
        if request.array is not None and name not in (*_WITH_ARRAYS, "folder"):
            raise InputError(f"{path} holds only one array. Leave out --array.")
        # Imported on demand, since some readers bring slow or optional libraries.
        reader = importlib.import_module(f"{__package__}.{name}")
        return reader.open_stored(path, request)


def _format(path: Path) -> str:
    if not path.is_file():
        raise InputError(f"{path} is a pipe or a device. Save the recording to a file first.")
    with path.open("rb") as file:
        start = file.read(16)
    if not start:
        raise InputError(f"{path} is empty. Copy or export it again.")
    if start.startswith(b"CDF\x05"):
        raise InputError(f"{path} is netCDF's CDF-5, which is not read. Use nccopy -k nc4 on it.")
    signed = (name for name, signatures in _SIGNATURES.items() if start.startswith(signatures))
    name = next(signed, None) or format_by_name(path)
    if name is None:
        raise InputError(
            f"{path} is not in a known format. Save the frames as TIFF, .npy, .npz, .mat, HDF5, "
            "FITS, ND2, CZI, LIF, SPE, Zarr, video or CSV, or as a folder of images."
        )
    return name
