"""A folder of FITS frames with a WCS: stars, and asteroids that move straight on the sky."""

from pathlib import Path

import numpy as np

import tiemb_jax as tj
from benchmarks.hard.targets import drawn

SIDE, WIDTH, START, SCALE = 96, 1.4, 61000.25, 1.2 / 3600


def write_night(
    folder: Path,
    seed: int,
    peak: float,
    seconds: np.ndarray,
    *,
    dither: float = 4,
    flip: bool = False,
) -> tj.Tracks:
    """Write a frame for each start of a 60 s exposure, and return the truth with `ra` and `dec`.

    With `flip`, the second half is upside down, as after a telescope has crossed the meridian.
    """
    from astropy.io import fits
    from astropy.time import Time
    from astropy.wcs import WCS

    random, rows, stretch = (
        np.random.default_rng(seed),
        [],
        np.array([1 / np.cos(np.radians(20)), 1]),
    )
    stars = [150, 20] + SCALE * stretch * random.uniform(-0.65 * SIDE, 0.65 * SIDE, (60, 2))
    heights = np.r_[np.minimum(3 * random.random(60) ** -1.2, 300), [peak] * 3]
    middles, paths = (
        random.uniform(-22, 22, (3, 2)),
        random.uniform(14, 26, 3) * np.exp(7j * random.random(3)),
    )
    folder.mkdir(parents=True, exist_ok=True)
    for number, start in enumerate(seconds):
        wcs, side = WCS(naxis=2), -1 if flip and 2 * number >= len(seconds) else 1
        wcs.wcs.ctype, wcs.wcs.crval = ["RA---TAN", "DEC--TAN"], [150, 20]
        wcs.wcs.crpix, wcs.wcs.cd = (
            SIDE / 2 + random.uniform(-dither, dither, 2),
            side * SCALE * np.diag([-1, 1]),
        )
        moved = paths * (start - seconds.mean()) / np.ptp(seconds)
        movers = [150, 20] + SCALE * stretch * (middles + np.c_[moved.real, moved.imag])
        places = wcs.wcs_world2pix(np.r_[stars, movers], 0)
        light = drawn(places[None], heights[None], np.full((1, 63), WIDTH), SIDE)[0]
        header = wcs.to_header()
        header["DATE-OBS"], header["EXPTIME"] = Time(START + start / 86400, format="mjd").isot, 60.0
        fits.writeto(
            folder / f"frame{number:03d}.fits",
            random.poisson(400 + 20 * light).astype("f4"),
            header,
        )
        rows.append(np.c_[range(3), [number] * 3, places[-3:], movers])
    return tj.Tracks(
        dict(zip(("track", "frame", "x", "y", "ra", "dec"), np.concatenate(rows).T, strict=True))
    )
