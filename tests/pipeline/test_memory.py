"""Frames that would not fit are refused before any is read, and old ones are let go."""

import gc
import weakref

import numpy as np
import pytest

import tiemb_jax as tj
from tests.pipeline.test_compiled import SPOTS
from tiemb_jax._models.per_frame import with_values
from tiemb_jax._pipeline import memory


@pytest.mark.parametrize(("model", "limit"), [(None, "559,240"), (SPOTS, "8,947,848")])
def test_the_refusal_names_the_limit(monkeypatch, model, limit):
    monkeypatch.setattr(memory, "_memory", lambda: 1 << 30)
    frames = np.broadcast_to(np.uint8(0), (100, 4096, 4096))
    with pytest.raises(tj.InputError, match=f"4096 × 4096 need about .* limit is {limit} cells"):
        tj.track(frames, model)


def test_the_noise_of_a_span_is_freed_without_the_collector():
    sigma = np.ones((3, 8, 8))
    held = weakref.ref(sigma)
    gc.disable()
    try:
        assert with_values(SPOTS, {"noise.sigma": sigma}).noise.sigma is sigma
        del sigma
        assert held() is None
    finally:
        gc.enable()
