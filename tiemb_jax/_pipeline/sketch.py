"""The model of a filter that only finds the tracks to settle.

Its spots are plain Gaussians, whose windows are several times smaller than those of spots with a
halo or widths of their own. Most recordings then have one of a few kinds of model to compile.
"""

import dataclasses
from typing import Any

import numpy as np

from tiemb_jax._filter.plan import Bank, Plan
from tiemb_jax._models.footprint import plain_footprint
from tiemb_jax._models.model import Model, as_arrays
from tiemb_jax._models.noise import GaussianNoise
from tiemb_jax._pipeline.depth import bank_for, may_need_bank
from tiemb_jax._smoother.prior import RARE_BLINKING
from tiemb_jax._smoother.spot import LEAST_DRIFT, LEAST_SPREAD

_SHAPES = ("halo", "skew", "flatness", "elongation", "width_spread", "width_drift")
ROUGH = 0.2
"""The filter's fits are rough, so it assumes at least this mismatch."""
STEADY = 0.25
"""The deviation of a steady spot's brightness in the filter, over the least in the smoother."""
WINDOW = 12
"""In cells: the side of a window that holds a spot up to 1.8 cells wide."""
# The chance of going dark, for a spot that does not blink.
_NEVER = 1e-6


def sketched(
    model: Model, shape: tuple[int, ...], gaps: np.ndarray | None
) -> tuple[Model, Bank | None]:
    """The sketch of a checked model that settles, and the bank that it needs on whole frames."""
    plain = _with_plain_spots(model)
    plan = plain_plan(plain, shape)
    bank = bank_for(plain, plan, gaps) if may_need_bank(plain, plan) else None
    return _in_general_form(plain) if bank is None else plain, bank


def plain_plan(model: Model, shape: tuple[int, ...]) -> Plan:
    """The plan for Gaussian spots that a `WINDOW` holds, which takes no measuring."""
    gain = model.state_names.index("amplitude") if "amplitude" in model.state_names else None
    footprint = dataclasses.replace(plain_footprint(model, shape), gain=gain, listed=True)
    return Plan(shape, footprint, "fast", (WINDOW,) * len(shape), (WINDOW // 2,) * len(shape))


def _with_plain_spots(model: Model) -> Model:
    changes: dict[str, Any] = dict.fromkeys(_SHAPES)
    if (entry := model.signal.own_entries().get("amplitude")) is not None:
        changes |= {"amplitude_spread": entry.spread, "amplitude_drift": entry.drift}
        changes |= {"flicker": None}
    if isinstance(noise := model.noise, GaussianNoise):
        shot = 0.0 if noise.shot is None else noise.shot
        noise = dataclasses.replace(noise, mismatch=np.maximum(noise.mismatch, ROUGH), shot=shot)
    signal, birth = _changed(model.signal, **changes), _changed(model.birth, flashes=None)
    return as_arrays(dataclasses.replace(model, signal=signal, noise=noise, birth=birth))


def _in_general_form(model: Model) -> Model:
    """The same targets, as ones that may differ in brightness and blink, but hardly do."""
    signal: Any = model.signal
    if signal.amplitude_spread is None and not signal.swerling:
        spread, drift = (
            signal.amplitude * own[0] ** 0.5 * STEADY for own in (LEAST_SPREAD, LEAST_DRIFT)
        )
        signal = _changed(
            signal, amplitude_spread=spread, amplitude_drift=drift, amplitude_scale="log"
        )
    if signal.blinking is None:
        signal = _changed(signal, blinking=(_NEVER, RARE_BLINKING[1]))
    return as_arrays(dataclasses.replace(model, signal=signal))


def _changed(part: Any, **changes: Any) -> Any:
    return dataclasses.replace(part, **changes)
