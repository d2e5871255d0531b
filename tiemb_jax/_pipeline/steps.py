"""The motion between the frames of a recording, for arithmetic in NumPy."""

import dataclasses
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from tiemb_jax._maths.programs import program
from tiemb_jax._models.dynamics import linearised_motion
from tiemb_jax._models.model import Model, own_kinds
from tiemb_jax._models.per_frame import at_frame, for_frames
from tiemb_jax._pipeline.guards import precision_of

# The states in one call, whose shape is compiled in.
_ROWS_PER_CALL = 512
# The steps that undo a motion which is not linear. Each squares the error.
_NEWTON_STEPS = 3


class Linearised(NamedTuple):
    """The mean of each of some Gaussians after a step, and F and Q, for each or for all."""

    mean: np.ndarray
    transition: np.ndarray
    noise: np.ndarray


class Steps:
    """The frames come `gaps` periods after each other, or else one."""

    def __init__(self, model: Model, gaps: np.ndarray | None) -> None:
        series = (model.per_frame or {}).items()
        moving = {k: v for k, v in series if k.startswith("motion.") or v.ndim == 1}
        self.model, self.gaps = dataclasses.replace(model, per_frame=moving or None), gaps
        self.constant = None
        if model.motion.linear and gaps is None and not moving:
            n = len(model.state_names)
            self.constant = self._evaluated(np.zeros(1, int), np.zeros((1, n)), np.eye(n)[None])

    def forward(self, frames: np.ndarray, mean: np.ndarray, covariance: np.ndarray) -> Linearised:
        """The step into each of `frames`, from Gaussians at the frames before."""
        if self.constant is None:
            return self._evaluated(frames, mean, covariance)
        offset, transition, noise = self.constant
        return Linearised(mean @ transition[0].T + offset, transition, noise)

    def backward(self, frames: np.ndarray, mean: np.ndarray, covariance: np.ndarray) -> Linearised:
        """The step from each of `frames` to the one before, where nothing else is known of that."""
        earlier = mean
        for _ in range(1 if self.model.motion.linear else _NEWTON_STEPS):
            reached, transition, noise = self.forward(frames, earlier, covariance)
            inverse = np.linalg.pinv(np.nan_to_num(transition))
            earlier = earlier + (inverse @ (mean - reached)[..., None])[..., 0]
        inverse, spread = inverse.copy(), inverse @ noise @ inverse.mT
        # An entry that keeps its spread looks the same backwards.
        for entry in len(self.model.motion.state_names) + np.flatnonzero(
            own_kinds(self.model, "steady")
        ):
            earlier[:, entry] = self.forward(frames, mean, covariance).mean[:, entry]
            inverse[:, entry, entry], spread[:, entry, entry] = (
                transition[:, entry, entry],
                noise[:, entry, entry],
            )
        return Linearised(earlier, inverse, spread)

    def _evaluated(
        self, frames: np.ndarray, mean: np.ndarray, covariance: np.ndarray
    ) -> Linearised:
        parts, dtype = [], self.model.filter.precision
        if not len(mean):
            return Linearised(mean, covariance, covariance)
        for first in range(0, len(mean), _ROWS_PER_CALL):
            rows = np.minimum(first + np.arange(_ROWS_PER_CALL), len(mean) - 1)
            gaps = None if self.gaps is None else self.gaps.take(frames[rows], mode="clip")
            model, state = for_frames(self.model, frames[rows]), (mean[rows], covariance[rows])
            with precision_of(model):
                parts.append(_linearised(model, *(a.astype(dtype) for a in state), gaps))
        return Linearised._make(
            np.concatenate(part, dtype=float)[: len(mean)] for part in zip(*parts, strict=True)
        )


@program()
def _linearised(
    model: Model, mean: Array, covariance: Array, gaps: Array | None
) -> tuple[Array, Array, Array]:
    def one(row: Array, *rest: Any) -> tuple[Array, Array, Array]:
        return linearised_motion(at_frame(model, row), *rest)

    return jax.vmap(one)(jnp.arange(len(mean), dtype=jnp.int32), mean, covariance, gaps)
