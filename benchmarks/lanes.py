"""What a GPU would be given for a batch of crossings. Nothing here runs on one, or times one.

    python -m benchmarks.lanes [RUNS]

The program for CUDA is lowered and read. The same program, with the same blocks, is then run on
the CPU with a counter in each loop.
"""

import collections
import re
import sys
from collections.abc import Callable
from typing import Any
from unittest import mock

import jax
import numpy as np

import tiemb_jax as tj
from benchmarks.speed import MODEL, STEPS, frames_of
from tiemb_jax._filter.batching import block_size
from tiemb_jax._models.validate import checked
from tiemb_jax._pipeline.drivers import scan_runs


def arguments(runs: int) -> tuple[Any, ...]:
    model = checked(tj.load_model(MODEL))
    states = jax.tree.map(lambda leaf: np.stack([leaf] * runs), tj.init(model))
    return model, states, frames_of(runs), np.full(runs, STEPS, np.int32), None


def batch(*arrays: Any) -> Any:
    return scan_runs.jitted.__wrapped__(*arrays, (None,), "gpu")[1].iterations


def lowered(runs: int) -> dict[str, int]:
    """How many loops and library calls the text for CUDA holds."""
    text = jax.jit(batch).trace(*arguments(runs)).lower(lowering_platforms=("cuda",)).as_text()
    calls = collections.Counter(re.findall(r"custom_call @(\w+)", text))
    return {"loops": text.count("stablehlo.while"), **calls}


def counted(runs: int) -> dict[str, float]:
    """For each frame, the trips of all loops and the library calls; and the useful lanes."""
    counts: collections.Counter[str] = collections.Counter()
    loop, factor = jax.lax.while_loop, jax.lax.linalg.cholesky

    def counting(name: str, function: Callable[..., Any]) -> Callable[..., Any]:
        def own(*values: Any, **options: Any) -> Any:
            jax.debug.callback(lambda: counts.update([name]))
            return function(*values, **options)

        return own

    def while_loop(going: Any, body: Any, carry: Any) -> Any:
        return loop(going, counting(body.__name__, body), carry)

    given = arguments(runs)
    with (
        mock.patch("jax.lax.while_loop", while_loop),
        mock.patch("jax.lax.linalg.cholesky", counting("factor", factor)),
    ):
        useful = int(jax.jit(lambda *arrays: batch(*arrays))(*given).sum())
    jax.effects_barrier()
    block, calls = block_size(given[1].plan, given[1].capacity, "gpu", runs), counts.pop("factor")
    return {
        "lanes in a block": block,
        "loop trips": counts.total() / STEPS,
        "of which linearise": counts["refine"] / STEPS,
        "library calls": calls / STEPS,
        "useful share": useful / (counts["refine"] * block),
    }


def main() -> None:
    runs = int(sys.argv[1]) if len(sys.argv) > 1 else 64
    print("the text for CUDA:", lowered(runs))
    print("each frame:", ", ".join(f"{name} {v:.3g}" for name, v in counted(runs).items()))


if __name__ == "__main__":
    main()
