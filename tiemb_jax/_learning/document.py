"""From what a sample shows to the sections of a model file, in the user's units."""

import dataclasses
import math
from typing import Any

import jax.numpy as jnp
import numpy as np
from scipy import optimize

from tiemb_jax._files.model_keys import Document
from tiemb_jax._learning.known import Known
from tiemb_jax._learning.motion import CARRIED, DIFFUSING, STILL, TURNING
from tiemb_jax._learning.noise import clutter_shape
from tiemb_jax._learning.radar import Sightings, on_grid
from tiemb_jax._learning.sample import typical_level
from tiemb_jax._learning.stretch import Stretch
from tiemb_jax._maths.clutter import LEAST_SHAPE
from tiemb_jax._maths.filters import highest
from tiemb_jax._maths.stacks import Stack
from tiemb_jax._models.manoeuvres import Switching
from tiemb_jax._models.noise import KNoise, RayleighNoise, RiceNoise
from tiemb_jax._models.protocols import Noise
from tiemb_jax._smoother.prior import RARE_BLINKING, Prior
from tiemb_jax._smoother.spot import (
    BRIGHTNESS,
    FLATNESS,
    LEAST_FLICKER,
    LEAST_SPREAD,
    SIZE,
    amplitude_variances,
    covariance_of,
    peaks_of,
)

# The share of ghosts that an estimated model accepts: the customary rate of false discoveries.
FALSE_SHARE = 0.05

# A variance gets a key if it is this many times the least that settling assumes anyway.
_MARKED = 2.0
# Targets blink if they go dark, or are dark, this many times as often as settling assumes anyway.
_BLINKING = 7.5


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
        document["filter"] |= {"settle": True} if stretch.learnt else {}
    if known.kind is not None:
        seen = None
        if stretch.learnt is not None:
            span, prior, states = stretch.learnt.tracks[:3]
            places, rows = span.cells(prior, states) + stretch.corner, np.arange(len(states.frame))
            after, shape = np.where(states.last, -1, rows + 1), stretch.shape or prior.shape
            seen = Sightings(states.frame, places, after, np.ones(len(places)), shape)
        document = on_grid(document, seen, known)
    return rounded(document)


def rounded(document: Document) -> Document:
    """The document with no more digits than estimates deserve."""
    return {name: {k: _short(k, v) for k, v in table.items()} for name, table in document.items()}


def _short(key: str, value: Any) -> Any:
    if isinstance(value, str | int) or key in ("bad_cells", "whitening"):
        return value
    digits = (
        7 if key in ("level", "offset", "background", "survival", "spacing", "first_centre") else 3
    )
    value = round(value, 4) if key == "survival" else value
    return np.vectorize(lambda number: float(f"{number:.{digits}g}"))(value).tolist()


def _quiet(stretch: Stretch) -> np.ndarray:
    """The values that are far from every path."""
    near = np.zeros(stretch.frames.shape, bool)
    if stretch.learnt is not None:
        span, prior, states = stretch.learnt.tracks[:3]
        states = states.rows(states.frame < len(near))
        near[span.nearest(states.frame, span.cells(prior, states))] = True
        near = highest(Stack.of(near), math.ceil(2.5 * prior.width)).host() > 0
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
    """Gaussian noise unless told otherwise."""
    sigma, shot, mismatch = stretch.sigma, 0.0, 0.0
    if stretch.learnt is not None:
        learnt: Any = stretch.learnt.tracks.prior.model.noise
        shot, mismatch = float(learnt.shot), float(learnt.mismatch)
    if known.noise == "poisson":
        subtracted = stretch.background.method != "none"
        return _poisson(known, sigma, shot, typical_level(stretch.frames), subtracted)
    noise = {"sigma": sigma, "mismatch": mismatch, "shot": shot}
    return {key: value for key, value in noise.items() if value}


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
    if stretch.learnt is None:
        return {}
    prior, rank = stretch.learnt.tracks.prior, len(known.spacing)
    usual = prior.traits
    width, signal = _shape(prior, known)
    peak = float(peaks_of(usual.mean, rank))
    if known.width is not None:
        peak *= float(np.prod(width[::-1] / known.width)) ** 0.5
    spread, drift = (np.sqrt(amplitude_variances(own, rank)) for own in (usual.spread, usual.drift))
    unequal = usual.spread[BRIGHTNESS] > _MARKED * LEAST_SPREAD[BRIGHTNESS]
    if stretch.magnitudes:
        given = {k: known.number(f"noise.{k}", v) for k, v in noise.items() if k != "model"}
        kind = {"rice": RiceNoise, "rayleigh": RayleighNoise, "k": KNoise}[noise["model"]]
        high, _ = _before_noise(kind(**given), peak * math.exp(spread[0]), rank)
        peak, widening = _before_noise(kind(**given), peak, rank)
        # One form for all magnitudes, so that they share the compiled smoother.
        spread[0], width, signal, unequal = math.log(high / peak), width * widening, {}, True
    elif usual.spread[SIZE] > _MARKED * LEAST_SPREAD[SIZE]:
        signal, unequal = signal | {"width_spread": spread[1], "width_drift": drift[1]}, True
    if not stretch.magnitudes and usual.flicker[BRIGHTNESS] > _MARKED * LEAST_FLICKER[BRIGHTNESS]:
        signal["flicker"], unequal = usual.flicker[BRIGHTNESS] ** 0.5, True
    off, on = np.divide(prior.blinking, RARE_BLINKING)
    if max(off, off / on) > _BLINKING and not stretch.magnitudes:
        signal["blinking"] = prior.blinking
    if unequal:
        amplitude = known.number("signal.amplitude", peak)
        signal |= {"amplitude_scale": "log", "amplitude_spread": amplitude * spread[0]}
        signal |= {"amplitude_drift": amplitude * drift[0]}
        signal["amplitude_floor"] = 0.4 * math.exp(-2 * spread[0])
    if (known.depth or 0) > 1 and not stretch.learnt.deep:
        # The user expects targets that are far fainter than those that were learnt.
        amplitude = known.number("signal.amplitude", peak)
        signal.pop("blinking", None)
        signal |= {"amplitude_scale": "log", "amplitude_spread": amplitude * max(spread[0], 1)}
        signal["amplitude_floor"] = min(
            stretch.sigma / amplitude / math.sqrt(known.depth or 1), 0.1
        )
    width = width * known.spacing
    polarity = {1: "bright", -1: "dark", 0: "both"}[sum(prior.signs)]
    same = np.ptp(width) < 1e-6 * width[0]
    return {"amplitude": peak, "width": width[0] if same else width, "polarity": polarity} | signal


def _shape(prior: Prior, known: Known) -> tuple[np.ndarray, Document]:
    """The usual spot's widths in cells, x first, and the keys for the rest of its shape."""
    usual, rank, keys = prior.traits, len(known.spacing), dict[str, Any]()
    covariance = covariance_of(usual.mean, rank)
    width = np.sqrt(np.diag(covariance))
    directions = np.sign(known.changes.get("grid.spacing", 1)) * width
    skew = (covariance / np.outer(directions, directions))[np.triu_indices(rank, 1)]
    if np.abs(skew).max(initial=0) > 0.05:
        keys["skew"] = np.clip(skew, -0.95, 0.95)
    if abs(usual.mean[FLATNESS]) > 0.05:
        keys["flatness"] = math.exp(usual.mean[FLATNESS])
    if prior.spot and prior.spot.halo.any():
        keys["halo"] = prior.spot.halo
    changing = np.delete(usual.flicker, [BRIGHTNESS, FLATNESS]).mean()
    if changing > _MARKED * LEAST_FLICKER[SIZE]:
        keys["elongation"] = changing**0.5
    return width, keys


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
    learnt: Any
    if stretch.learnt is None:
        assert known.width is not None
        step, kind, count, ending, flashes = float(known.width.mean()) / 2, "brownian", 1.0, 0.01, 0
        learnt = Switching(intensity=step**2, speed=step, acceleration=np.full(2, 0.002 * step**2))
    else:
        (span, prior), kind = stretch.learnt.tracks[:2], stretch.learnt.motion
        learnt, ending, count = prior.model.motion, prior.ending, prior.birth.initial
        flashes = prior.birth.flashes * (prior.birth.flashes * len(span.times) > 0.5)
    kind, count = known.motion or kind, count / stretch.share
    motion: Document = {"model": kind, "survival": 1 - ending}
    motion |= {} if known.rank == 2 else {"dimensions": known.rank}
    birth = {"rate": ending * count, "initial": count}
    birth |= {"flashes": flashes / stretch.share} if flashes and not stretch.magnitudes else {}
    unit, period = known.spacing.prod() ** (1 / len(known.spacing)), known.period
    walks = np.r_[learnt.still, learnt.intensity, learnt.jitter] * unit**2 / period
    acceleration, speed = learnt.acceleration * unit**2 / period**3, learnt.speed * unit / period
    if kind == "brownian" or (kind == "switching" and stretch.learnt is None):
        motion["intensity"] = walks[DIFFUSING]
    elif kind == "switching":
        motion |= {"shares": learnt.mode_shares(), "switching": learnt.switching}
        motion |= {"still": walks[STILL], "intensity": walks[DIFFUSING], "speed": speed}
        if learnt.shares[TURNING]:
            motion |= {"acceleration": acceleration, "jitter": walks[CARRIED:]}
    else:
        least = 0 if stretch.learnt and stretch.learnt.deep else 1e-5 * unit**2 / period**3
        motion["intensity"], birth["speed"] = max(acceleration[-1], least), speed
    if kind == "coordinated-turn":
        # Most of what a straight model puts down to chance is the turn.
        motion |= {"intensity": motion["intensity"] / 10, "turn_intensity": 1e-4 / period**3}
    return {"motion": motion, "birth": birth}
