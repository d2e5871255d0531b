"""The general form of a Gaussian spot, in which every part of its shape is an entry of the state.

Those entries are its traits: the logarithms of its brightness, size and flatness, and then its
stretches. Brightness is the root of the spot's energy, which noise does not confuse with its size.
"""

import dataclasses
import functools
import itertools
import math
import operator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from tiemb_jax._maths.programs import stored
from tiemb_jax._maths.pytrees import part
from tiemb_jax._maths.small import total
from tiemb_jax._models.fields import Numbers
from tiemb_jax._models.model import Model
from tiemb_jax._models.noise import GaussianNoise, PoissonNoise
from tiemb_jax._models.profile import HALO_RADII, correlations, shells
from tiemb_jax._models.protocols import AXES, Coordinates, Entry, Signal
from tiemb_jax._models.signal import GaussianSpot

BRIGHTNESS, SIZE, FLATNESS = range(3)

LEAST_SPREAD, LEAST_DRIFT = np.square([0.12, 0.06]), np.square([0.02, 0.007])
LEAST_FLICKER = np.square([0.05, 0.03, 0.02, *[0.03] * 5])
LEAST_MISMATCH = 0.03
"""Real optics and cameras are not steadier than these, as variances of traits and as a share."""


@part
class FreeSpot(Signal):
    """Each array has a value for each trait. Sizes are in cells, whose sides are `pitch`."""

    mean: Numbers
    spread: Numbers
    """The variance between targets."""
    drift: Numbers
    """The variance that a target gains in a period."""
    flicker: Numbers
    """The variance that is new in each frame."""
    halo: Numbers
    pitch: Numbers
    sign: Numbers
    """1 for bright spots, -1 for dark ones, and 0 for both."""
    blinking: Numbers | None = None

    def own_entries(self) -> dict[str, Entry]:
        entries = {
            f"trait_{i}": Entry(self.mean[i], (self.spread[i] + self.flicker[i]) ** 0.5)
            for i in range(len(self.mean))
        }
        return entries | {"trait_0": entries["trait_0"]._replace(kind="signed scale")}

    def reads(self, names: tuple[str, ...]) -> tuple[str, ...]:
        return (*AXES[: len(self.pitch)], *self.own_entries())

    def mean_of(self, state: Array, coordinates: Coordinates) -> Array:
        rank, traits = len(coordinates), state[len(coordinates) :]
        offsets = [(own - state[axis]) / self.pitch[axis] for axis, own in enumerate(coordinates)]
        squares = stored(total(own**2 for own in in_widths(traits, offsets, jnp)) + 1e-6)
        # The limit keeps the far cells from subnormal numbers, which are slow.
        exponent = jnp.exp(jnp.minimum(jnp.log(squares / 2) * jnp.exp(traits[FLATNESS]), 3))
        # A halo is too flat to tell where the spot is.
        halo = total(map(operator.mul, self.halo, shells(jax.lax.stop_gradient(squares), jnp)))
        peak = traits[BRIGHTNESS] * jnp.exp(-rank / 2 * traits[SIZE])
        return peak * stored(jnp.exp(-exponent) + halo)


@part
class CameraNoise(GaussianNoise):
    """Noise whose variance follows the light of all spots together, so that R is h."""

    def spread(self, signal: Array) -> None:  # type: ignore[override]
        return None

    def covariance_of(self, spread: Array) -> Array:
        return super().covariance_of(super().spread(spread))


@functools.cache
def _stretches(rank: int) -> np.ndarray:
    """[rank - 1, rank]: the changes of the log widths that keep a spot's area."""
    unit = np.eye(rank)
    rows = [(unit[:k].sum(0) - k * unit[k]) / math.comb(k + 1, 2) ** 0.5 for k in range(1, rank)]
    return np.reshape(rows, (-1, rank))


def in_widths(traits: Any, offsets: list[Any], xp: Any) -> list[Any]:
    """Offsets in cells, x first, on the axes in which a spot is round and of width 1."""
    rank, along = len(offsets), _stretches(len(offsets)).T.tolist()
    stretches = [traits[i] for i in range(FLATNESS + 1, len(traits))]
    scaled = [
        offset * xp.exp(-sum(map(operator.mul, own, stretches), traits[SIZE]))
        for offset, own in zip(offsets, along, strict=True)
    ]
    result, pairs = list(scaled), itertools.combinations(range(rank), 2)
    for (a, b), shear in zip(pairs, stretches[rank - 1 :], strict=True):
        result[a] = result[a] - 2 * shear * scaled[b]
    return result


def covariance_of(traits: np.ndarray, rank: int) -> np.ndarray:
    """That of a spot's light in cells, x first."""
    root = np.linalg.inv(in_widths(traits, list(np.eye(rank)), np))
    return root @ root.T


def traits_of(peak: float, covariance: np.ndarray, flatness: float = 1.0) -> np.ndarray:
    """The traits of a spot whose light has some covariance in cells."""
    rank, narrowing = len(covariance), np.linalg.cholesky(np.linalg.inv(covariance)).T
    logs = -np.log(np.diag(narrowing))
    shears = -(narrowing / np.diag(narrowing))[np.triu_indices(rank, 1)] / 2
    first = math.log(peak) + logs.sum() / 2, logs.mean(), math.log(flatness)
    return np.r_[first, _stretches(rank) @ logs / 2, shears]


def peaks_of(traits: np.ndarray, rank: int) -> np.ndarray:
    """The height of each spot."""
    return np.exp(traits[..., BRIGHTNESS] - rank / 2 * traits[..., SIZE])


def reach_of(heights: np.ndarray, flatness: Any, halo: Any) -> np.ndarray:
    """In their widths: where spots of some heights fall below 1, and their halos below a few."""
    reach = np.sqrt(2 * np.log(np.fmax(heights, 50)) ** (1 / flatness))
    for radius, share in zip(HALO_RADII, halo, strict=True):
        reach = np.maximum(reach, (radius + 2) * (abs(share) * heights > 4))
    return reach


def brightness_of(score: Any, noise: Any, rank: int) -> np.ndarray:
    """The trait of spots whose matched filter is `score` times the deviation of some noise."""
    return np.log(score * noise) - rank / 4 * math.log(math.pi)


def amplitude_variances(variances: np.ndarray, rank: int) -> np.ndarray:
    """Variances of the log amplitude and the size from those of the traits, or with -rank back."""
    return variances[:2] + np.array([np.sign(rank) * rank**2 / 4 * variances[SIZE], 0])


def has_general_form(model: Model) -> bool:
    """Whether a model has a Gaussian spot on a camera."""
    plain = not (model.geometry.measured or any(model.geometry.periodic))
    camera = plain and type(model.noise) in (GaussianNoise, PoissonNoise)
    return camera and type(model.signal) is GaussianSpot


def in_general_form(model: Model) -> Model:
    """Such a model with a `FreeSpot` and Gaussian noise. Its grid must have all its axes."""
    signal: Any = model.signal
    noise: Any = model.noise

    def given(key: str, unit: float = 1.0) -> float:
        return 0.0 if (value := getattr(signal, key)) is None else float(value / unit) ** 2

    pitch, amplitude = np.asarray(model.geometry.pitch, float), float(signal.amplitude)
    widths, rank = signal.width / pitch, len(pitch)
    shape = np.eye(rank) if signal.skew is None else correlations(np.asarray(signal.skew), np)
    mean = traits_of(amplitude, shape * np.outer(widths, widths), given("flatness") ** 0.5 or 1)
    flicker = [given("flicker"), given("elongation"), 0, *[given("elongation")] * len(mean[3:])]
    spread, drift = (
        amplitude_variances(np.r_[given(f"amplitude_{k}", amplitude), given(f"width_{k}")], -rank)
        for k in ("spread", "drift")
    )
    free = FreeSpot(
        mean=mean,
        spread=np.pad(np.maximum(spread, LEAST_SPREAD), (0, len(mean) - 2)),
        drift=np.pad(np.maximum(drift, LEAST_DRIFT), (0, len(mean) - 2)),
        flicker=np.maximum(flicker, LEAST_FLICKER[: len(mean)]),
        halo=np.zeros(len(HALO_RADII)) if signal.halo is None else np.asarray(signal.halo, float),
        pitch=pitch,
        sign=signal.sign,
        blinking=signal.blinking,
    )
    shot = noise.gain if isinstance(noise, PoissonNoise) else getattr(noise, "shot", None)
    camera = CameraNoise(
        sigma=1.0,
        mismatch=max(float(getattr(noise, "mismatch", 0)), LEAST_MISMATCH),
        shot=0.0 if shot is None else float(np.mean(shot)),
    )
    return dataclasses.replace(model, signal=free, noise=camera)
