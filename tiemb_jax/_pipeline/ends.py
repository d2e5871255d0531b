"""The paper's β: the whole distribution over each trajectory's last frame."""

import numpy as np

from tiemb_jax._files.tracks import Tracks
from tiemb_jax._pipeline.chains import Chains
from tiemb_jax._pipeline.records import Records


def end_times(records: Records, tracks: np.ndarray) -> Tracks:
    """β(l) of the given tracks, from all the records of their components."""
    components = np.unique(records.component[np.isin(records.track, tracks)])
    own = np.isin(records.component, components) & (records.at >= records.start)
    records = records.rows(own).by_component()
    chains = Chains(records.component)
    track = records.track[chains.last[chains.of_row]]
    probability = end_probabilities(records, chains)
    return Tracks({"track": track, "frame": records.at, "probability": probability})


def end_probabilities(records: Records, chains: Chains) -> np.ndarray:
    """β of each row, from all the records of some components, in order.

    A trajectory that ends at l has survived, and explained the frames, up to l, and then died. The
    frames after that treat all such ends alike, so these weights need only be normalised.
    """
    survival = records.survival.astype(float)
    survival[chains.first] = 1
    dying = 1 - np.roll(survival, -1)
    dying[chains.last] = records.alive[chains.last] > 0
    lived = records.evidence + np.log(np.maximum(survival, 1e-300))
    return chains.normalised(chains.running_sum(lived) + np.log(np.maximum(dying, 1e-300)))
