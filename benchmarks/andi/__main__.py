"""T-GOSPA and the challenge's measures on the movies that `film.py` wrote.

    python -m benchmarks.andi [SEED]

We get no settings. trackpy and laptrack get their best for each movie, chosen against the truth.
"""

import json
import logging
import sys

import numpy as np

import tiemb_jax as tj
from benchmarks.common import results
from benchmarks.hard.baseline import by_laptrack, by_trackpy, error, tuned_trackpy
from benchmarks.hard.movies import Movie


def main() -> None:
    logging.disable()
    seed, rows = int(sys.argv[1]) if len(sys.argv) > 1 else 800, []
    paths = sorted(results("").glob(f"andi-{seed}-*.npz"))
    if not paths:
        raise SystemExit("There are no movies. See benchmarks/andi/film.py.")
    for path in paths:
        with np.load(path) as stored:
            frames, places = stored["frames"], stored["places"]
        frame, track = np.indices(places.shape[:2]).reshape(2, -1)
        y, x = places.reshape(-1, 2).T
        truth = tj.Tracks({"track": track, "frame": frame, "x": x, "y": y})
        tables = {"ours": tj.track(frames)}
        for name, link in (("trackpy", by_trackpy), ("laptrack", by_laptrack)):
            if not (kept := path.with_suffix(f".{name}.csv")).exists():
                tuned_trackpy(Movie(frames, truth, False, 1, 1.0), link)[2].save(kept)
            tables[name] = tj.load_tracks(kept)
        for name, table in tables.items():
            figures = {"error": error(truth, table)} | tj.challenge_scores(truth, table)
            rows.append({"movie": path.stem, "tracker": name} | figures)
            print(path.stem, name, *(f"{k} {v:.2f}" for k, v in figures.items()), flush=True)
    results("andi.json").write_text(json.dumps(rows, indent=2) + "\n", "utf-8")


if __name__ == "__main__":
    main()
