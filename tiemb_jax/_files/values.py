"""From stored numbers to amplitudes, with NaN where there is no information."""

import math
from dataclasses import dataclass

import numpy as np

from tiemb_jax._errors import InputError

SCALES = ("linear", "power", "db")
_COMPLEX_FIELDS = (("real", "imag"), ("r", "i"), ("re", "im"), ("i", "q"))


def is_numeric(dtype: np.dtype) -> bool:
    """Whether values of this type are real or complex numbers."""
    if dtype.names is not None:
        return tuple(name.lower() for name in dtype.names) in _COMPLEX_FIELDS
    return dtype.kind in "biufc" or (dtype.kind == "V" and np.can_cast(dtype, np.float32))


def _float_for(dtype: np.dtype) -> type[np.floating]:
    part = dtype[0] if dtype.names else dtype
    narrow = np.can_cast(part, np.complex64 if part.kind == "c" else np.float32)
    return np.float32 if narrow else np.float64


@dataclass(frozen=True)
class Conversion:
    """How one recording's values become amplitudes."""

    name: str
    dtype: type[np.floating]
    scale: str
    saturation: float
    colour: bool
    """Whether blocks have a last axis of colours."""
    masks: bool = False
    """Whether a frame of only 0 and the `saturation` is a mask, which keeps its values."""

    def __call__(self, block: np.ndarray, start: int, run: int | None) -> np.ndarray:
        """A new array of floats from a block of frames, the first of which is number `start`."""
        if not self.colour:
            values = self._real(block)
        elif block.shape[-1] < 3:
            values = self._real(block[..., 0])
        else:
            values = self._luma(block)
        if self.saturation < math.inf:
            values[values >= self.saturation] = np.nan
        if self.masks and (bare := ~(values > 0).any(axis=tuple(range(1, values.ndim)))).any():
            kept = Conversion(self.name, self.dtype, "linear", math.inf, self.colour)
            for index in np.flatnonzero(bare):
                if (values[index] == 0).any():
                    values[index] = kept(block[index : index + 1], start, run)[0]
        if self.scale == "power":
            self._refuse(values < 0, start, run, "a negative power. For decibels give --scale db")
            np.sqrt(values, out=values)
        elif self.scale == "db":
            with np.errstate(over="ignore"):
                values = (10 ** (values.astype(np.float64) / 20)).astype(self.dtype)
        if block.dtype.kind not in "biu" or self.scale == "db":
            remedy = "Check --scale db" if self.scale == "db" else "Mark unknown values as NaN"
            self._refuse(np.isinf(values), start, run, f"an infinite value. {remedy}")
        return values

    def _real(self, block: np.ndarray) -> np.ndarray:
        data = np.asarray(block)
        mask = np.ma.getmask(block)
        if data.dtype.names:
            real, imaginary = data.dtype.names
            data = data[real].astype(self.dtype) + 1j * data[imaginary].astype(self.dtype)
            mask = np.ma.getmask(block[real])
        values = np.array(np.abs(data) if data.dtype.kind == "c" else data, self.dtype, order="C")
        if mask is not np.ma.nomask:
            values[mask] = np.nan
        return values

    def _luma(self, block: np.ndarray) -> np.ndarray:
        # As differences from green, so that three equal channels give exactly their value.
        grey = np.empty(block.shape[:-1], self.dtype)
        step = max(1, 2**16 // grey[0].size)  # A few frames at a time stay in the cache.
        for at in range(0, len(block), step):
            red, green, blue = (self._real(block[at : at + step, ..., i]) for i in range(3))
            with np.errstate(invalid="ignore"):
                mixed = green + 0.299 * (red - green) + 0.114 * (blue - green)
            mixed[np.maximum(np.maximum(red, green), blue) >= self.saturation] = np.nan
            if block.dtype.kind == "f":
                mixed[np.isinf(red) | np.isinf(green) | np.isinf(blue)] = np.inf
            grey[at : at + step] = mixed
        return grey

    def _refuse(self, bad: np.ndarray, start: int, run: int | None, what: str) -> None:
        if bad.any():
            frame = start + int(bad.reshape(len(bad), -1).any(axis=1).argmax())
            where = f"Frame {frame}" if run is None else f"Frame {frame} of run {run}"
            raise InputError(f"{where} of {self.name} holds {what}.")


def plan_conversion(
    name: str, dtype: np.dtype, scale: str, saturation: float | None, colour: bool
) -> tuple[Conversion, list[str]]:
    """The conversion for a stored type, and what it assumes."""
    if str(scale).lower() not in SCALES:
        raise InputError(f"--scale must be linear, power or db, not '{scale}'.")
    scale, notes = scale.lower(), []
    if dtype.kind == "c" or dtype.names:
        if scale != "linear":
            raise InputError(f"{name} holds complex amplitudes. Leave out --scale {scale}.")
        notes.append(f"Took the magnitude of the complex values of {name}.")
    masks = saturation is None and dtype.kind == "u" and dtype.itemsize <= 2
    if saturation is None:
        saturation = math.inf
        if dtype.kind in "iu" and dtype.itemsize <= 2:
            saturation = int(np.iinfo(dtype).max)
            notes.append(
                f"Any value of {saturation}, the top of {dtype.name}, counts as saturated and is "
                "ignored. Give --saturation inf to keep such values."
            )
    elif not saturation > -math.inf:
        raise InputError(f"--saturation must be a number, or inf for none, not {saturation}.")
    return Conversion(name, _float_for(dtype), scale, saturation, colour, masks), notes
