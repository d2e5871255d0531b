"""A model's targets as a population, in cells and periods."""

from typing import Any

import numpy as np

from tiemb_jax._models.manoeuvres import Switching
from tiemb_jax._models.model import Model
from tiemb_jax._models.motion import Brownian
from tiemb_jax._models.newborn import initial_count, signal_scale
from tiemb_jax._models.noise import PoissonNoise
from tiemb_jax._models.profile import HALO_RADII, correlations
from tiemb_jax._settling.light import brightness_of, stretches
from tiemb_jax._settling.population import LEAST, Movement, Population


def motion_scale(model: Model) -> tuple[np.ndarray, float]:
    """The cells in a unit of motion along each axis of a frame, and that unit's usual length."""
    motion: Any = model.motion
    spacing = np.abs(np.asarray(model.geometry.pitch, float))
    pace = np.sqrt(np.maximum(np.broadcast_to(motion.intensity, spacing.shape), 1e-30), dtype=float)
    unit = _geometric_mean(spacing)
    return (pace / _geometric_mean(pace) * unit / spacing)[::-1], unit


def used_modes(model: Model) -> np.ndarray:
    """Those of a switching motion that some targets are in."""
    return np.flatnonzero(np.asarray(model.motion.mode_shares()))


def population_of(model: Model, shape: tuple[int, ...]) -> Population:
    """Of a checked model that can be settled, on frames of some shape."""
    signal: Any = model.signal
    noise, birth, rank = model.noise, model.birth.poisson(), len(shape)
    assert birth is not None

    def given(key: str, unit: float = 1.0) -> float:
        return 0.0 if (value := getattr(signal, key)) is None else float(value / unit) ** 2

    form, amplitude = _form(model), float(signal.amplitude)
    flicker = [given("flicker"), given("elongation"), 0, *[given("elongation")] * len(form[2:])]
    spread, drift = (
        (given(f"amplitude_{key}", amplitude), given(f"width_{key}")) for key in ("spread", "drift")
    )
    shot = noise.gain if isinstance(noise, PoissonNoise) else getattr(noise, "shot", None)
    blinking = LEAST.blinking if signal.blinking is None else tuple(map(float, signal.blinking))
    lit = max(float(initial_count(model, birth)), float(birth.rate)) * blinking[1] / sum(blinking)
    return Population(
        signs=(signal.sign,) if signal.sign else (1, -1),
        mean=np.append(brightness_of(amplitude, np.exp(form[0]), rank), form),
        spread=np.maximum(of_brightness(np.array(spread), -rank), LEAST.spread),
        drift=np.maximum(of_brightness(np.array(drift), -rank), LEAST.drift),
        flicker=np.maximum(flicker, LEAST.flicker[: len(flicker)]),
        halo=np.zeros(len(HALO_RADII)) if signal.halo is None else np.asarray(signal.halo, float),
        shot=0.0 if shot is None else float(np.mean(shot)),
        mismatch=max(float(getattr(noise, "mismatch", 0)), LEAST.mismatch),
        movement=_movement(model, shape),
        blinking=(blinking[0], blinking[1]),
        ending=float(np.clip(1 - model.motion.survival, 1e-4, 0.99)),
        density=lit / float(np.prod(shape)),
        flashes=max(float(getattr(birth, "flashes", None) or 0) / np.prod(shape), LEAST.flashes),
    )


def of_brightness(variances: np.ndarray, rank: int) -> np.ndarray:
    """Variances of the log amplitude and the size from those of the traits, or with -rank back."""
    return variances + np.array([np.sign(rank) * rank**2 / 4 * variances[1], 0])


def _geometric_mean(values: np.ndarray) -> float:
    return float(np.exp(np.log(values).mean()))


def _form(model: Model) -> np.ndarray:
    """The usual spot's traits, from its size on."""
    signal: Any = model.signal
    pitch = np.asarray(model.geometry.pitch, float)
    widths, rank = signal.width / pitch, len(pitch)
    shape = np.eye(rank) if signal.skew is None else correlations(np.asarray(signal.skew), np)
    values, vectors = np.linalg.eigh((shape * np.outer(widths, widths))[::-1, ::-1])
    logarithm, basis = vectors * np.log(values) / 2 @ vectors.T, stretches(rank)
    flatness = 0 if signal.flatness is None else np.log(signal.flatness)
    return np.r_[np.trace(logarithm) / rank, flatness, np.tensordot(basis, logarithm) / 2]


def _movement(model: Model, shape: tuple[int, ...]) -> Movement:
    motion: Any = model.motion
    unit, period, birth = motion_scale(model)[1], float(motion.period), model.birth.poisson()
    walking, speeding = period / unit**2, period**3 / unit**2
    if isinstance(motion, Switching):
        intensity = np.maximum(
            np.r_[motion.still, motion.intensity, motion.jitter] * walking, LEAST.intensity
        )
        acceleration = np.r_[np.nan, np.nan, motion.acceleration] * speeding
        rest = float(motion.speed) * period / unit, float(motion.switching)
        shares = np.asarray(motion.shares, float)
        return Movement(shares, intensity, acceleration, *rest).only(used_modes(model))
    usual = np.array([_geometric_mean(np.maximum(motion.intensity, 1e-30, dtype=float))])
    if isinstance(motion, Brownian):
        intensity = np.maximum(usual * walking, LEAST.intensity)
        return Movement(np.ones(1), intensity, np.full(1, np.nan), 1.0, 0.0)
    assert birth is not None
    speed = signal_scale(model, shape) / 2 if birth.speed is None else birth.speed * period
    return Movement(np.ones(1), np.zeros(1), usual * speeding, float(speed) / unit, 0.0)
