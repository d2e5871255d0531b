"""Writes ships.csv: the true positions of four ships in 60 scans, 2 seconds apart."""

import numpy as np

import tiemb_jax as tj

# The first scan, and then x, y, vx and vy in metres and seconds.
ships = np.array(
    [
        [0, -250, 200, 3, 1],
        [0, 300, 250, -1, -4],
        [10, -300, -250, 0.5, 3],
        [20, 200, -300, -4, 0.5],
    ]
)
track, frame = np.nonzero(np.arange(60) >= ships[:, :1])
x, y = (ships[track, 1:3] + 2 * (frame - ships[track, 0])[:, None] * ships[track, 3:]).T
tj.Tracks({"track": track, "frame": frame, "x": x, "y": y}).save("ships.csv")
