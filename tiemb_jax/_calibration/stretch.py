"""One stretch of frames, examined: its defects, background, noise and spots."""

import dataclasses
import math
from typing import Any, NamedTuple

import numpy as np

from tiemb_jax._calibration.known import MAGNITUDES, Known
from tiemb_jax._calibration.noise import (
    NoiseLevels,
    are_magnitudes,
    growth_with_level,
    is_white,
    noise_levels,
    unevenness,
)
from tiemb_jax._calibration.sample import (
    all_frames,
    bad_cells,
    busiest_tiles,
    in_memory,
    typical_level,
    without_lone_cells,
)
from tiemb_jax._calibration.survey import Leveller, Survey, survey
from tiemb_jax._models.background import Background
from tiemb_jax._scene.background import mean_image, noise_scale, smooth_background, static_image
from tiemb_jax._scene.level import background_size, cleaned, flattened

_SPIKE = 6.0
_MEAN_MAGNITUDE = math.sqrt(math.pi / (4 - math.pi))
"""The mean of Rayleigh noise over its deviation."""


class Stretch(NamedTuple):
    """What is known of a stretch of frames."""

    background: Background
    magnitudes: bool
    sigma: float
    """The typical deviation of a cell."""
    uneven: np.ndarray | None
    """The factor on `sigma` in each cell of a whole frame, if that is needed."""
    frames: np.ndarray
    """The part that was searched, without defects and divided by `uneven`."""
    share: float
    """That part's share of a frame."""
    survey: Survey | None


def examine(frames: np.ndarray, known: Known, tiles: int) -> Stretch | None:
    """The scene in the first of up to `tiles` parts that shows spots, or None if all is blank."""
    noise = noise_levels(frames)
    if not noise.sigma:
        return None
    uneven = unevenness(noise)
    magnitudes = known.noise in MAGNITUDES or (
        known.may_be_magnitudes and are_magnitudes(frames if uneven is None else frames / uneven)
    )
    given: dict[str, Any] = {
        "method": "none" if magnitudes else "auto",
        "skip_flashes": True,
    } | known.background
    if given["method"] == "constant" or "growth" in given:
        given.setdefault("level", typical_level(frames))
    sigma = max(noise.sigma, _half_step(frames))

    def look(despike: bool) -> Stretch:
        background = Background(**given)
        clean = all_frames(cleaned(background, in_memory(frames)))
        clean = without_lone_cells(clean, _SPIKE * sigma) if despike else clean
        return _look(clean, background, magnitudes, known, tiles)

    broad = not _narrow(known.width)
    given.setdefault("bad_cells", bad_cells(frames, sigma) if broad else None)
    stretch = look(broad)
    if given["method"] == "auto" and "background.method" not in known:
        fixed = noise_levels(stretch.frames).fixed
        if fixed > 0.25 and _strength(stretch) < 8 * fixed / math.hypot(1, fixed):
            # Spots this dim cannot be told from the sensor's own pattern while that is there.
            given["method"] = "static"
            stretch = look(broad)
    if stretch.survey is None or not broad:
        return stretch
    if _narrow(stretch.survey.spots.width):
        return look(False)
    if stretch.survey.sigma > 1.5 * sigma and "background.bad_cells" not in known:
        cells = bad_cells(frames, stretch.survey.sigma)
        return stretch._replace(background=dataclasses.replace(stretch.background, bad_cells=cells))
    return stretch


def _narrow(width: np.ndarray | None) -> bool:
    """Whether spots could be taken for spikes."""
    return width is not None and bool(width.min() < 0.7)


def _strength(stretch: Stretch) -> float:
    if stretch.survey is None:
        return 0.0
    return float(np.median(np.concatenate([path.scores for path in stretch.survey.paths])))


def _half_step(frames: np.ndarray) -> float:
    """Half of the step between whole numbers, if the values are such."""
    values = np.unique(frames[0][~np.isnan(frames[0])])
    return float(np.diff(values).min()) / 2 if 1 < len(values) < 30 else 0.0


def _look(
    frames: np.ndarray, background: Background, magnitudes: bool, known: Known, tiles: int
) -> Stretch:
    background, noise = _with_growth(frames, background)
    uneven = unevenness(noise) if "noise.sigma" not in known and is_white(frames, noise) else None
    factors = np.ones(frames.shape[1:], frames.dtype) if uneven is None else uneven
    sigma = noise.sigma * (1 if background.method == "static" else math.hypot(1, noise.fixed))
    # Noise that lingers gives fewer independent looks at a slow target.
    least = sigma * math.sqrt((1 + noise.memory) / (1 - noise.memory))
    own_level = magnitudes or (known.noise == "poisson" and background.method == "none")
    for tile in busiest_tiles(frames, tiles):
        part = frames[:, *tile] / factors[tile]
        if own_level:
            level = _less(part, _MEAN_MAGNITUDE * sigma if magnitudes else typical_level(part))
        else:
            level = _flattened(frames[:, *tile], background, factors[tile])
        signs = (1,) if magnitudes else known.signs
        if (found := survey(level, min(part.shape[1:]), least, signs, known.width)) is not None:
            break
    return Stretch(background, magnitudes, sigma, uneven, part, part.size / frames.size, found)


def _with_growth(frames: np.ndarray, background: Background) -> tuple[Background, NoiseLevels]:
    """The background with any growth of the noise, and the noise once it is even."""
    noise, static = noise_levels(frames), background.method == "static"
    if not static and background.method != "auto":
        return background, noise
    under = static_image(frames) if static else smooth_background(mean_image(frames), 40, 0)
    if background.growth is None and (growth := growth_with_level(noise, under)):
        level = growth[1] if background.level is None else background.level
        slope = float(growth[0] / noise_scale(np.asarray(level), *growth) ** 2)
        background = dataclasses.replace(background, growth=slope, level=level)
    if background.growth is None or background.level is None:
        return background, noise
    scale = noise_scale(under, background.growth, background.level)
    return background, noise_levels((frames - under) / scale)


def _less(frames: np.ndarray, level: float) -> Leveller:
    return lambda width, sign: frames - level


def _flattened(frames: np.ndarray, background: Background, factors: np.ndarray) -> Leveller:
    def level(width: float, sign: int) -> np.ndarray:
        size = background.size or background_size(width)
        return all_frames(flattened(background, in_memory(frames), size, sign)) / factors

    return level
