"""Small spans and priors, for tests of the smoother's parts."""

import numpy as np

import tiemb_jax as tj
from tiemb_jax._models.validate import checked
from tiemb_jax._smoother.prior import Prior
from tiemb_jax._smoother.span import Span
from tiemb_jax._smoother.spot import in_general_form
from tiemb_jax._smoother.states import States

WALK = tj.Brownian(intensity=0.3)


def model_of(motion=WALK, **signal):
    spot = tj.GaussianSpot(**{"amplitude": 10.0, "width": 1.5} | signal)
    noise, birth = tj.GaussianNoise(sigma=1.0), tj.DataBirth(rate=0.1, speed=0.8)
    return checked(tj.Model(signal=spot, noise=noise, motion=motion, birth=birth))


def prior_of(motion=WALK, shape=(32, 32), **signal):
    return Prior.of_spots(in_general_form(model_of(motion, **signal)), shape)


def span_of(frames, gaps=None):
    one, origins = np.ones((), np.float32), np.zeros((len(frames), frames.ndim - 1))
    return Span(frames.astype(np.float32), one, {"noise.sigma": one}, gaps, origins)


def states_at(span, prior, frame, track, cells):
    usual = np.tile(prior.traits.mean, (len(frame), 1))
    motion = span.at_cells(prior, frame, cells)
    return States.guessed(prior, frame, track, 1 + 0 * frame, motion, usual).in_order()


def sighted(prior, places, error, gaps=None):
    """Blank frames, and states whose sites are densities around places [tracks, frames, 2]."""
    track, frame = np.indices(places.shape[:2]).reshape(2, -1)
    span = span_of(np.zeros((places.shape[1], 32, 32)), gaps)
    states = states_at(span, prior, frame, track, places.reshape(-1, 2)[:, ::-1])
    curvature, ratio = states.curvature + np.eye(2) / error, -np.log(2 * np.pi * error)
    return span, states._replace(curvature=curvature, ratio=states.ratio + ratio)


def spots_at(peak, *columns, frames=20):
    y, x = np.ogrid[:32, :32]
    spots = sum(peak * np.exp(-((x - own) ** 2 + (y - 16) ** 2) / 4.5) for own in columns)
    return spots + np.random.default_rng(0).normal(size=(frames, 32, 32))
