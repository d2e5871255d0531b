import itertools

import jax
import numpy as np

from tiemb_jax._particles.labels import Labels
from tiemb_jax._particles.subsets import MOST_SUBSETS, likely_subsets


def listed(existence, valid):
    labels = Labels(np.array(valid, bool), None, None, np.float32(existence), None, None)
    members, used = jax.device_get(jax.jit(likely_subsets)(labels))
    return sorted(map(tuple, members[used]))


def test_few_labels_give_every_possible_subset_once():
    found = listed([0.9, 0.3, 0.7, 1, 1e-6, 0.5, 0.5, 0.5], [1, 1, 0, 1, 1, 0, 0, 0])
    assert found == [(a, b, 0, 1, c, 0, 0, 0) for a, b, c in itertools.product([0, 1], repeat=3)]


def test_many_labels_give_the_best_subsets_and_an_unlikely_birth():
    existence = np.array([0.91, 0.33, 0.72, 0.58, 0.99, 0.21, 0.46, 1e-9])
    every = np.array(list(itertools.product([False, True], repeat=8)))
    order = np.argsort(-np.where(every, existence, 1 - existence).prod(axis=1))
    adjacent = every[(every != (existence > 0.5)).sum(axis=1) == 1]
    expected = {*map(tuple, every[order[:MOST_SUBSETS]]), *map(tuple, adjacent)}
    assert listed(existence, [1] * 8) == sorted(expected)
