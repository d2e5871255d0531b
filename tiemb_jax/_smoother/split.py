"""Making room for a new state on a spot that has taken the light of two targets."""

import numpy as np
from scipy.spatial import KDTree

from tiemb_jax._smoother.merge import CLOSE, let_go
from tiemb_jax._smoother.prior import Prior
from tiemb_jax._smoother.site import YIELDING
from tiemb_jax._smoother.span import Span
from tiemb_jax._smoother.spot import BRIGHTNESS, SIZE
from tiemb_jax._smoother.states import States

# In widths: the least distance that the two start at, since two on one place cannot part.
_APART = 0.5


def with_room_for(span: Span, prior: Prior, states: States, new: States) -> States:
    """Some states and `new` ones, each of which shares the spot of a host that is too bright.

    Put on top of its host it would fit badly, and the host's track would hold on to its light.
    """
    if prior.spot is None or not len(new.frame):
        return states.plus(new)
    usual, rank = prior.traits, prior.rank
    limit = YIELDING * np.sqrt((usual.spread + usual.flicker)[BRIGHTNESS])
    if not len(
        odd := np.flatnonzero(states.traits[:, BRIGHTNESS] > usual.mean[BRIGHTNESS] + limit)
    ):
        return states.plus(new)

    def points(own: States) -> np.ndarray:
        return np.c_[2 * CLOSE * own.frame, span.cells(prior, own) / prior.widths]

    def light(traits: np.ndarray) -> np.ndarray:
        return np.exp((traits - usual.mean)[:, [BRIGHTNESS, SIZE]] @ [1, rank / 2])

    distance, guests = KDTree(points(new)).query(points(states.rows(odd)))
    rest = light(states.traits[odd]) - light(new.traits[guests])
    fitting = (distance < CLOSE) & (np.abs(np.log(rest.clip(1e-9))) < limit)
    fitting &= states.sign[odd] == new.sign[guests]
    guests, firsts = np.unique(guests[fitting], return_index=True)
    hosts, rest = odd[fitting][firsts], rest[fitting][firsts]
    states, new = (States._make(map(np.array, own)) for own in (states, new))
    # The two keep the spot's light, its centre and its spread, on the line to the prediction.
    share, places = rest / light(states.traits[hosts]), prior.positions
    wider = np.exp(2 * (states.traits[hosts, SIZE] - usual.mean[SIZE])) - 1
    apart = np.sqrt(np.maximum(rank * wider / (share * (1 - share)), _APART**2))
    centre = states.values[hosts][:, places]
    way = (new.values[guests][:, places] - centre) / prior.lengths
    way *= (apart / (np.linalg.norm(way, axis=1) + 1e-30))[:, None] * prior.lengths
    new.values[guests[:, None], places] = centre + share[:, None] * way
    states.values[hosts[:, None], places] = centre - (1 - share[:, None]) * way
    states.traits[hosts] = usual.mean
    states.traits[hosts, BRIGHTNESS] += np.log(rest)
    let_go(prior, states, hosts)
    return states.plus(new)
