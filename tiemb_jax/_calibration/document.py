"""From what a sample shows to the sections of a model file, in the user's units."""

import dataclasses
import math
from typing import Any

import jax.numpy as jnp
import numpy as np
from scipy import ndimage, optimize

from tiemb_jax._calibration.known import MAGNITUDES, Known
from tiemb_jax._calibration.motion import Movement, movement_of, population_of
from tiemb_jax._calibration.noise import clutter_shape, growth_with_signal
from tiemb_jax._calibration.sample import typical_level
from tiemb_jax._calibration.spots import Spots, weighted_median
from tiemb_jax._calibration.stretch import Stretch
from tiemb_jax._files.model_keys import Document
from tiemb_jax._maths.clutter import LEAST_SHAPE
from tiemb_jax._models.noise import KNoise, RayleighNoise, RiceNoise
from tiemb_jax._models.protocols import Noise

FALSE_SHARE = 0.05


def document_of(stretch: Stretch, known: Known) -> Document:
    """The sections that describe a scene, before the user's own values are put in."""
    noise = (
        _magnitude_noise(stretch, known) if stretch.magnitudes else _camera_noise(stretch, known)
    )
    document = {"signal": _signal(stretch, known, noise), "noise": noise, **_life(stretch, known)}
    document["background"] = {
        field.name: value
        for field in dataclasses.fields(stretch.background)
        if (value := getattr(stretch.background, field.name)) is not field.default
    }
    if stretch.background.measure_noise and "sigma" in noise:
        document["background"].setdefault("usual_sigma", noise["sigma"])
    if known.has_decoys:
        document["filter"] = {"false_share": FALSE_SHARE}
    return {name: {k: _short(k, v) for k, v in table.items()} for name, table in document.items()}


def _short(key: str, value: Any) -> Any:
    """A value with no more digits than an estimate deserves."""
    if isinstance(value, str | int) or key in ("bad_cells", "whitening"):
        return value
    digits = 7 if key in ("level", "offset", "background") else 3
    return np.vectorize(lambda number: float(f"{number:.{digits}g}"))(value).tolist()


def _quiet(stretch: Stretch) -> np.ndarray:
    """The values that are far from every path."""
    near = np.zeros(stretch.frames.shape, bool)
    if stretch.survey is not None:
        for path in stretch.survey.paths:
            cells = np.minimum(path.places.astype(int), np.array(near.shape[1:]) - 1)
            near[path.frames, *cells.T] = True
        side = 2 * math.ceil(2.5 * stretch.survey.spots.width.max()) + 1
        near = ndimage.maximum_filter(near, (1, *(side,) * (near.ndim - 1)))
    seen = ~np.isnan(stretch.frames)
    return stretch.frames[seen & ~near if np.sum(seen & ~near) > 200 else seen].astype(float)


def _magnitude_noise(stretch: Stretch, known: Known) -> Document:
    quiet = _quiet(stretch)
    shape = max(clutter_shape(quiet), LEAST_SHAPE)
    kind = known.noise or ("k" if shape < 5 and quiet.size > 20_000 else "rice")
    if kind == "k":
        return {"model": kind, "sigma": math.sqrt(np.mean(quiet**2) / 2), "shape": shape}
    return {"model": kind, "sigma": float(np.median(quiet[quiet > 0])) / math.sqrt(math.log(4))}


def _camera_noise(stretch: Stretch, known: Known) -> Document:
    """Gaussian noise unless told otherwise: `mismatch` covers counting noise and odd shapes too."""
    sigma, gain, mismatch = stretch.sigma, 0.0, 0.0
    if (found := stretch.survey) is not None:
        growth, mismatch = growth_with_signal(found.spots)
        sigma, gain = sigma * found.sigma, growth * sigma * found.changing
        peak = max(float(np.median(found.spots.amplitudes)), 1)
        # With none, any small error in a bright spot's fit is taken for another target.
        mismatch = max(math.sqrt(mismatch**2 + 1.5 * growth / peak), 0.15 * (peak > 4))
    if known.noise == "poisson":
        subtracted = stretch.background.method != "none"
        return _poisson(known, sigma, gain, typical_level(stretch.frames), subtracted)
    return {"sigma": sigma} | ({"mismatch": min(mismatch, 0.5)} if mismatch > 0.05 else {})


def _poisson(known: Known, sigma: float, gain: float, level: float, subtracted: bool) -> Document:
    """A camera whose empty frame has the measured deviation and level."""

    def given(key: str, otherwise: float) -> float:
        return known.number(f"noise.{key}", otherwise)

    # The frames fix only the sum of read noise and counting noise.
    read, light = given("read_noise", 0.2 * sigma), level - given("offset", 0)
    counted = max(sigma**2 - read**2, 0)
    gain = given("gain", gain or (counted / light if light > 0 and counted else sigma / 100))
    background = given("background", counted / gain)
    read = math.sqrt(max(sigma**2 - gain * background, 0.04 * sigma**2))
    noise = {"model": "poisson", "gain": gain, "read_noise": read, "background": background}
    return noise | ({"subtracted": True} if subtracted else {"offset": level - background})


def _signal(stretch: Stretch, known: Known, noise: Document) -> Document:
    if stretch.survey is None:
        return {}
    spots, width = stretch.survey.spots, stretch.survey.spots.width
    units = stretch.scales[spots.owners] / stretch.sigma
    spots = spots._replace(amplitudes=units * spots.amplitudes, errors=units * spots.errors)
    peak, spread = (stretch.sigma * stretch.survey.changing * value for value in _amplitudes(spots))
    if noise.get("model") in MAGNITUDES:
        given = {k: known.number(f"noise.{k}", v) for k, v in noise.items() if k != "model"}
        kind = {"rice": RiceNoise, "rayleigh": RayleighNoise, "k": KNoise}[noise["model"]]
        high, _ = _before_noise(kind(**given), peak + spread, len(width))
        peak, widening = _before_noise(kind(**given), peak, len(width))
        spread, width = high - peak, width * widening
    if "signal.amplitude" in known:
        spread *= known.changes["signal.amplitude"] / peak
    width = width[::-1] * known.spacing
    signal = {"amplitude": peak, "width": width if np.ptp(width) else width[0]}
    signal["polarity"] = "bright" if stretch.survey.sign > 0 else "dark"
    if spread > 0:
        signal |= {"amplitude_spread": spread, "amplitude_drift": 0.08 * spread}
        # Below the dimmest targets, components would only pile up on blurred spots.
        dimmest = np.quantile(spots.amplitudes, 0.05) / max(float(spots.amplitudes.mean()), 0.1)
        signal["amplitude_floor"] = float(np.clip(0.6 * dimmest, 0.05, 0.3))
    return signal


def _amplitudes(spots: Spots) -> tuple[float, float]:
    """The typical amplitude, and the spread that is not error of measurement, or 0 if small."""
    lengths = np.isfinite(spots.places[..., 0]).sum(axis=1)
    middle = max(weighted_median(spots.amplitudes, lengths), 0.1)
    low, high = np.quantile(spots.amplitudes, [0.1, 0.9], weights=lengths, method="inverted_cdf")
    variance = ((high - low) / 2.56) ** 2 - weighted_median(spots.errors, lengths) ** 2
    if variance < (0.15 * middle) ** 2:
        return middle, 0.0
    return float(np.average(np.clip(spots.amplitudes, low, high), weights=lengths)), variance**0.5


def _before_noise(noise: Noise, rise: float, rank: int) -> tuple[float, float]:
    """The amplitude of a spot that raises the mean by `rise`, and how much wider it is than that.

    The mean of a magnitude hardly grows with a weak signal, which cuts off a spot's skirts.
    """
    radii = np.linspace(0, 5, 60)
    signals = np.append(0, np.geomspace(1e-3, 1e6, 400)) * float(noise.mean_of(jnp.zeros(())))
    means = np.asarray(noise.mean_of(jnp.asarray(signals, jnp.float32)), float)
    rises, seen = means - means[0], rise * np.exp(-(radii**2) / 2)

    def misfit(logs: np.ndarray) -> np.ndarray:
        signal = np.exp(logs[0] - (radii / np.exp(logs[1])) ** 2 / 2)
        return (np.interp(signal, signals, rises) - seen) * radii ** ((rank - 1) / 2) / rise

    start = [math.log(np.interp(rise, rises, signals)), 0]
    amplitude, widening = np.exp(optimize.least_squares(misfit, start, diff_step=1e-3).x)
    return float(amplitude), float(widening)


def _life(stretch: Stretch, known: Known) -> Document:
    """The motion and the birth."""
    if stretch.survey is None:
        assert known.width is not None
        step = float(known.width.mean()) / 2
        movement, count, ending = Movement(False, step, step, step**2 / 100), 1.0, 0.01
    else:
        movement = movement_of(stretch.survey.spots)
        count, ending = population_of(stretch.survey.paths, len(stretch.frames))
    count, area, period = count / stretch.share, float(np.mean(known.spacing**2)), known.period
    kind = known.motion or ("constant-velocity" if movement.steady else "brownian")
    motion: Document = {"model": kind, "survival": 1 - ending}
    motion |= {} if known.rank == 2 else {"dimensions": known.rank}
    birth = {"rate": ending * count, "initial": count}
    if kind == "brownian":
        return {"motion": motion | {"intensity": movement.step**2 * area / period}, "birth": birth}
    motion["intensity"] = movement.acceleration * area / period**3
    return {"motion": motion, "birth": birth | {"speed": movement.speed * area**0.5 / period}}
