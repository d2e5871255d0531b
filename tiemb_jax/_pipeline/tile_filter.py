"""The filter that runs on tiles: one plain model and one plan for all spots of a kind.

Its units are the cells of a tile, one period, and the deviation of the noise.
"""

import dataclasses
import math
from typing import Any, NamedTuple

import numpy as np

from tiemb_jax._filter.plan import DEEP, Bank
from tiemb_jax._models.birth import DataBirth
from tiemb_jax._models.geometry import Grid
from tiemb_jax._models.model import Model, as_arrays
from tiemb_jax._models.motion import Brownian, ConstantVelocity
from tiemb_jax._models.newborn import initial_count
from tiemb_jax._models.noise import GaussianNoise
from tiemb_jax._models.settings import Filter
from tiemb_jax._models.signal import GaussianSpot
from tiemb_jax._pipeline.engine import Engine
from tiemb_jax._pipeline.sketch import ROUGH, STEADY, WINDOW, plain_plan
from tiemb_jax._smoother.prior import Prior
from tiemb_jax._smoother.spot import (
    LEAST_DRIFT,
    LEAST_FLICKER,
    LEAST_SPREAD,
    amplitude_variances,
    peaks_of,
)

# For a profile, an image and a volume: the cells of a tile, and the slots that hold a crowd on it.
_TILES, _SLOTS = {1: (1024,), 2: (256, 256), 3: (32, 64, 64)}, {1: 128, 2: 1024, 3: 256}
# In widths: the longest step that the filter follows. Faster spots must be plain in one frame.
_LONGEST = 0.7
# In frames: up to this depth, a random walk gathers about as much as a straight course does.
_WALK_DEPTH = 8
# The velocities along each axis that are compiled, and the most points of a tile's bank.
_SPEEDS, _POINTS = (9, 17, 33), 1 << 25
# In cells: how far a peak of the bank reaches, which is two usual widths.
_RADIUS = 3


class Tiling(NamedTuple):
    """All that shapes the compiled filter."""

    rank: int
    speeds: int = 0
    """Those of its bank along each axis: 1 for a random walk, and 0 if it has no bank."""

    @property
    def moving(self) -> bool:
        """Whether its targets have velocities."""
        return self.speeds > 1

    @property
    def shape(self) -> tuple[int, ...]:
        return tuple(side // (1 + self.moving) for side in _TILES[self.rank])

    @property
    def slots(self) -> int:
        return _SLOTS[self.rank] // (1 + self.moving)

    @property
    def bank(self) -> Bank | None:
        """It has a place for each cell."""
        speeds, window, radii = ((own,) * self.rank for own in (self.speeds, WINDOW, _RADIUS))
        return Bank(self.shape[::-1], speeds, window, radii, DEEP) if self.speeds else None


def tiling_for(model: Model, rank: int, bank: Bank | None) -> Tiling | None:
    """That which stands in for a model's bank on whole frames, if one can."""
    if bank is None:
        return Tiling(rank)
    # A depth that the user gives, and the exact density of skewed noise, need the model itself.
    if getattr(model.birth, "depth", None) or type(model.noise) is not GaussianNoise:
        return None
    if max(bank.speeds) == 1 or bank.depth <= _WALK_DEPTH:
        return Tiling(rank, 1)
    fitting = (
        n for n in _SPEEDS if n >= max(bank.speeds) and type(model.motion) is ConstantVelocity
    )
    tiling = Tiling(rank, next(fitting, 0))
    return tiling if tiling.bank and math.prod(tiling.bank.shape) <= _POINTS else None


def tile_engine(tiling: Tiling, **numbers: Any) -> Engine:
    """With the `plain_numbers` of some spots, or with none, which serves to compile."""

    def given(*keys: str) -> dict[str, Any]:
        return {key: numbers.get(key, 0.5) for key in keys}

    rank = tiling.rank
    signal = GaussianSpot(
        amplitude_scale="log",
        width=numbers.get("width", np.ones(rank)),
        blinking=numbers.get("blinking", (0.5, 0.5)),
        **given("amplitude", "amplitude_spread", "amplitude_drift", "amplitude_floor"),
    )
    newborn = {key: numbers.get(key, np.ones(2 * rank)) for key in ("mean", "variance")}
    model = Model(
        geometry=Grid(spacing=np.ones(rank), first_centre=np.zeros(rank)),
        signal=signal,
        noise=GaussianNoise(sigma=1.0, **given("mismatch", "shot")),
        motion=(ConstantVelocity if tiling.moving else Brownian)(
            intensity=numbers.get("intensity", np.ones(rank)), dimensions=rank, **given("survival")
        ),
        birth=DataBirth(**given("rate", "initial"), **(newborn if tiling.moving else {})),
        filter=Filter(capacity=tiling.slots, lscan=1),
    )
    plan = plain_plan(model := as_arrays(model), tiling.shape)
    return Engine(model, dataclasses.replace(plan, bank=tiling.bank), quiet=True)


def plain_numbers(tiling: Tiling, prior: Prior, steps: np.ndarray, unit: float) -> dict[str, Any]:
    """Those of spots in general form, in blocks of some cells and in some unit of the values."""
    usual, rank, noise = prior.traits, prior.rank, vars(prior.model.noise)
    widths = np.sqrt(prior.widths**2 + (steps**2 - 1) / 12)
    peak = peaks_of(usual.mean, rank) * np.prod(prior.widths / widths) / unit
    # No frame measures a dim spot's brightness, which would wander by what the smoother allows.
    spare = (1 - STEADY**2) * bool(tiling.speeds)
    variances = (
        (own + usual.flicker)[:2] - spare * (least + LEAST_FLICKER[:2])
        for own, least in ((usual.spread, LEAST_SPREAD), (usual.drift, LEAST_DRIFT))
    )
    spread, drift = (math.sqrt(amplitude_variances(own, rank)[0]) for own in variances)
    widths, pitch = (widths / steps)[::-1], prior.grid.spacing * steps[::-1]
    motion = {"intensity": np.minimum(sum(prior.strays) / pitch**2, (_LONGEST * widths) ** 2)}
    if tiling.moving:
        own: Any = prior.model.motion
        units = np.column_stack([pitch, pitch / own.period]).ravel()
        motion = {"intensity": own.intensity * own.period**3 / pitch**2}
        motion |= {"mean": prior.newborn[0] / units, "variance": prior.newborn[1] / units**2}
    share = math.prod(tiling.shape) * steps.prod() / math.prod(prior.shape) / len(prior.signs)
    # With more expected births, every ripple of the noise would take a slot.
    most = tiling.slots / 32
    return motion | {
        "amplitude": peak,
        "amplitude_spread": peak * spread,
        "amplitude_drift": peak * drift,
        "amplitude_floor": 0.4 * math.exp(-2 * spread),
        "width": widths,
        "blinking": prior.blinking,
        "mismatch": max(noise["mismatch"], ROUGH),
        "shot": noise["shot"] / (unit * steps.prod()),
        "survival": 1 - prior.ending,
        "rate": min(share * prior.birth.rate, most),
        "initial": min(share * float(initial_count(prior.model, prior.birth)), most),
    }
