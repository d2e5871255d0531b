"""What the light of some states leaves of a span, in deviations of the noise."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from tiemb_jax._filter.exchange import conditional_moments
from tiemb_jax._maths.pages import by_runs
from tiemb_jax._maths.programs import FOR_PAGES, program
from tiemb_jax._maths.readout import values_at
from tiemb_jax._maths.stacks import Stack
from tiemb_jax._models.model import Hidden, Model
from tiemb_jax._models.per_frame import with_values
from tiemb_jax._smoother.drawing import draw, total_spread
from tiemb_jax._smoother.laps import folded, matched_round
from tiemb_jax._smoother.prior import Prior
from tiemb_jax._smoother.span import Page, Span
from tiemb_jax._smoother.states import States


@program(donated="result", options=FOR_PAGES)
def _residual(result: Array, sensor: Model, page: Any, bare: Array, sizes: Array) -> Array:
    values, planes, light = page

    def run(cut: Callable[..., Any]) -> Array:
        noise, own = with_values(sensor, cut(planes)).noise, cut(light)
        totals = Hidden(own.signal, jnp.where(bare, 0, total_spread(own)))
        mean, _, variance = conditional_moments(noise, totals, None)
        left = (cut(values) - mean) * jax.lax.rsqrt(variance)
        return jnp.where(jnp.isnan(left), 0, left)

    return by_runs(run, result, sizes)


def on_residuals(
    span: Span,
    work: Callable[..., Any],
    prior: Prior,
    states: States,
    scales: tuple[float, ...],
    *,
    bare: bool = False,
) -> list[Any]:
    """For each page, `work(frames, *stacks)` of what the states leave of it, in deviations.

    Each stack has passed a matched filter of one of the `scales` over the usual width, and 0
    is no filter. With `bare`, the deviations are those of an empty frame.
    """
    draw(span, prior, states)

    def one(page: Page, _: np.ndarray) -> Any:
        left = Stack.unset(span.layout.shape, len(page.frames), span.frames.dtype)
        known = prior.sensor, page.arrays(), np.bool_(bare), span.layout.sizes(len(left))
        left.pages[0].values = _residual(left.pages[0].values, *known)
        return work(page.frames, *(matched_round(prior, left, s) if s else left for s in scales))

    return span.by_pages(one, np.zeros(0, int))


def residual(span: Span, prior: Prior, states: States, scale: float) -> Stack:
    """One of those stacks, for all frames."""
    return Stack.joined(on_residuals(span, lambda _, own: own, prior, states, (scale,)))


def residual_at(
    span: Span,
    prior: Prior,
    states: States,
    scale: float,
    frame: np.ndarray,
    cells: np.ndarray,
    **options: bool,
) -> np.ndarray:
    """The same at fractional indices [..., points, axes], each in its own frame."""
    found, cells = np.zeros(cells.shape[:-1]), folded(prior, cells)

    def pick(frames: range, left: Stack) -> None:
        rows = np.flatnonzero((frame >= frames.start) & (frame < frames.stop))
        found[..., rows] = values_at(left, frame[rows] - frames.start, cells[..., rows, :])

    on_residuals(span, pick, prior, states, (scale,), **options)
    return found
