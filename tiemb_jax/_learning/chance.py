"""What noise gives by chance, if it lasts from frame to frame or comes in single photons."""

import math

import numpy as np

from tiemb_jax._background.separate import SPIKE
from tiemb_jax._maths.filters import blurred, known
from tiemb_jax._maths.readout import sampled_overall
from tiemb_jax._maths.stacks import Stack
from tiemb_jax._smoother.chains import Smoothed
from tiemb_jax._smoother.residuals import residual

# A correlation below the first is the sample's own scatter. The second keeps the memory finite.
_CORRELATIONS = 0.03, 0.9


def memory(correlation: float) -> float:
    """How many frames are worth one, if the noise of each has this correlation with the next."""
    least, most = _CORRELATIONS
    correlation = min(max(correlation - least, 0), most)
    return (1 + correlation) / (1 - correlation)


def _detail(frames: Stack) -> np.ndarray:
    """A sample of unit noise. Spots and errors of the scene are too smooth to leave much in it."""
    frames = known(frames, 0)
    return np.clip(sampled_overall(frames - blurred(frames, 1)), -SPIKE, SPIKE)


def _skewness(detail: np.ndarray, width: float, rank: int) -> float:
    # The shares of a cell's third moment that are kept by the detail, and by a matched filter.
    in_detail = (1 - (2 * math.pi) ** (-rank / 2)) ** 3
    in_filter = min((2 / 3 / math.sqrt(math.pi) / width) ** (rank / 2), 1)
    return float(np.mean(detail**3)) * in_filter / in_detail


def skewness_of(frames: Stack, width: float) -> float:
    """That of a matched filter for spots of a width, in frames of unit noise."""
    return _skewness(_detail(frames), width, frames.rank)


def among_counts(ratios: np.ndarray, skewness: np.ndarray | float) -> np.ndarray:
    """Log likelihood ratios in Gaussian noise, as they would be in counts of some skewness."""
    excess = np.maximum(skewness * np.sqrt(2 * np.maximum(ratios, 0), dtype=float), 1e-6)
    return ratios * 2 * ((1 + excess) * np.log1p(excess) - excess) / excess**2


def fair_evidence(tracks: Smoothed) -> np.ndarray:
    """For each state, its track's log likelihood ratio in noise like that which the tracks leave.

    The smoother takes noise to be Gaussian, and new in each frame.
    """
    span, prior, states = tracks[:3]
    detail = _detail(residual(span, prior, states, 0))
    fair = among_counts(states.ratio, states.sign * _skewness(detail, prior.width, prior.rank))
    lasting = memory(np.mean(detail[1:] * detail[:-1]) / (np.mean(detail**2) + 1e-12))
    return (tracks.evidence() - states.track_sums(states.ratio - fair)) / lasting
