"""Our error with no settings, beside trackpy's at its best, and the count of ghosts.

    python -m benchmarks.hard [KIND...] [--seed N] [--movies N] [--empty]

Seeds below 100 are for development, and the docs report others. trackpy's results are kept in
benchmarks/results until you delete them. The tracks of both are drawn there too.
"""

import argparse
import json
import logging
from typing import Any

import numpy as np
from matplotlib.figure import Figure
from scipy.spatial import KDTree

import tiemb_jax as tj
from benchmarks.common import results
from benchmarks.hard.baseline import error, tuned_trackpy
from benchmarks.hard.movies import KINDS, Movie, movie


def ours(film: Movie) -> tj.Tracks:
    """What a user gets."""
    try:
        model = tj.estimate_model(
            film.frames, {"background.method": "static"} if film.moving_only else {}
        )
    except tj.InputError as problem:
        if "Found no targets" not in str(problem):
            raise
        return tj.Tracks(film.truth[:0].to_dict() | {"false_probability": np.zeros(0)})
    tracks = tj.track(film.frames, model)
    return tracks[tracks["dark"] == 0] if "dark" in tracks.columns else tracks


def ghosts(truth: tj.Tracks, tracks: tj.Tracks) -> int:
    """The tracks that are within 3 cells of a target in under half of their frames."""
    true, found = (np.column_stack([10 * t["frame"], t["x"], t["y"]]) for t in (truth, tracks))
    _, rows = np.unique(tracks["track"], return_inverse=True)
    near = KDTree(true).query(found)[0] < 3
    return int(np.sum(np.bincount(rows, near) < np.bincount(rows) / 2))


def stated(tracks: tj.Tracks) -> float:
    """The number of ghosts that the table expects."""
    return float(
        tracks["false_probability"][np.unique(tracks["track"], return_index=True)[1]].sum()
    )


def trackpy_of(kind: str, seed: int, film: Movie) -> tj.Tracks:
    path = results(f"hard-trackpy-{kind}-{seed}.csv")
    if not path.exists():
        tuned_trackpy(film)[2].save(path)
    return tj.load_tracks(path)


def compared(kind: str, seed: int) -> dict[str, float]:
    """One movie's figures. It also draws the movie."""
    film = movie(kind, seed)
    tables = {"ours": ours(film), "trackpy": trackpy_of(kind, seed, film)}
    errors = {name: error(film.truth, table) for name, table in tables.items()}
    figure = Figure(figsize=(12, 6), layout="constrained")
    for ax, (name, table) in zip(figure.subplots(1, 2), tables.items(), strict=True):
        tj.plot_tracks(table, film.frames[len(film.frames) // 2], truth=film.truth, ax=ax)
        ax.set_title(f"{name}: {errors[name]:.2f}")
    figure.savefig(results(f"hard-{kind}-{seed}.png"), dpi=70)
    own = tables["ours"]
    return errors | {"tracks": own.count, "ghosts": ghosts(film.truth, own), "stated": stated(own)}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("kinds", nargs="*", default=KINDS, help=", ".join(KINDS))
    parser.add_argument("--seed", type=int, default=800)
    parser.add_argument("--movies", type=int, default=4)
    parser.add_argument(
        "--empty", action="store_true", help="count tracks where there are no targets"
    )
    arguments = parser.parse_args()
    logging.disable()
    seeds = range(arguments.seed, arguments.seed + arguments.movies)
    means = []
    for kind in arguments.kinds:
        if arguments.empty:
            print(kind, [ours(movie(kind, seed, empty=True)).count for seed in seeds], flush=True)
            continue
        rows = [compared(kind, seed) for seed in seeds]
        results(f"hard-{kind}.json").write_text(json.dumps(rows, indent=2) + "\n", "utf-8")
        total: dict[str, Any] = {name: np.array([row[name] for row in rows]) for name in rows[0]}
        ratios = total["ours"] / total["trackpy"]
        means.append(total["ours"].mean() / total["trackpy"].mean())
        print(
            f"{kind}: ours {total['ours'].mean():.2f}, trackpy {total['trackpy'].mean():.2f}, "
            f"ratio {means[-1]:.2f} (worst movie {ratios.max():.2f}); of "
            f"{total['tracks'].sum()} tracks {total['ghosts'].sum()} are false, and "
            f"{total['stated'].sum():.1f} were expected",
            flush=True,
        )
    if means:
        print(f"geometric mean over the kinds: {np.exp(np.log(means).mean()):.2f}")


if __name__ == "__main__":
    main()
