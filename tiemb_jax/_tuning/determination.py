"""Which of the fitted parameters the data cannot determine."""

import itertools
from collections.abc import Sequence

import numpy as np

from tiemb_jax._models.parameters import split
from tiemb_jax._tuning.losses import Losses
from tiemb_jax._tuning.sample import Clip

# A standard error above this many steps is a factor of 1.65 in a positive parameter.
_LOOSE = 0.5
# With truth, a factor of 2 either way must move the loss by at least this share.
_FELT = 0.005
_MOST_PROBES = 64


def undetermined(losses: Losses, steps: np.ndarray, clips: Sequence[Clip]) -> list[str]:
    """The names of the parameters that could be far from their values at little cost."""
    if clips[0].run.truth is not None:
        return _unfelt(losses, steps, clips)
    errors = split(losses.parameters, _standard_errors(losses, steps, clips))
    return [name for name, error in errors.items() if not np.all(error <= _LOOSE)]


def _standard_errors(losses: Losses, steps: np.ndarray, clips: Sequence[Clip]) -> np.ndarray:
    """From the Fisher information, so that parameters that trade off against others are found.

    The information is the sum over frames of the outer product of each frame's gradient. That is
    the expected outer product of one gradient in which each frame has a random sign.
    """
    random, size, probes = np.random.default_rng(0), len(steps), []
    count = min(max(2 * size + 2, len(clips)), _MOST_PROBES)
    for clip in itertools.islice(itertools.cycle(clips), count):
        weights = clip.run.weights
        weights = weights * random.choice([-1, 1], len(weights)).astype(weights.dtype)
        probes.append(
            losses.gradient(steps, clip._replace(run=clip.run._replace(weights=weights)))[1]
        )
    rows = np.array([probe for probe in probes if np.isfinite(probe).all()], float).reshape(
        -1, size
    )
    if len(rows) < size + 2:
        # Too few probes for the trade-offs, so each parameter is judged with the others held.
        return (len(clips) / max(len(rows), 1) * (rows**2).sum(axis=0) + 1e-2) ** -0.5
    # Dividing by fewer than their number takes the bias out of the inverse.
    information = len(clips) / (len(rows) - size - 1) * rows.T @ rows
    return np.sqrt(np.abs(np.diag(np.linalg.inv(information + 1e-2 * np.eye(size)))))


def _unfelt(losses: Losses, steps: np.ndarray, clips: Sequence[Clip]) -> list[str]:
    loss, names = losses.total(steps, clips), []
    for name, places in split(losses.parameters, np.arange(len(steps))).items():
        shift = (np.log(2) * np.isin(np.arange(len(steps)), places)).astype(steps.dtype)
        changes = (abs(losses.total(steps + sign * shift, clips) - loss) for sign in (1, -1))
        if all(change <= _FELT * max(loss, 1) for change in changes):
            names.append(name)
    return names
