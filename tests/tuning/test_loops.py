import jax
import jax.numpy as jnp
import numpy as np
from hypothesis import given
from hypothesis import strategies as st

from tiemb_jax._filter.batching import visit
from tiemb_jax._maths.loops import repeat


def store(kept, slots, used, results):
    return kept.at[slots].set(results)


def grown(rate, start, turns):
    """start × (rate + 1)^(2 turns), by two nested loops that close over a float and an integer."""

    def twice(carry):
        inner = repeat(
            lambda c: c[0] < 2, lambda c: (c[0] + 1, c[1] * (rate + 1)), (0, carry[1]), 5, True
        )
        return carry[0] + 1, inner[1]

    return repeat(lambda c: c[0] < turns, twice, (jnp.int32(0), start), 6, True)[1]


slopes_of_grown = jax.jit(jax.vmap(jax.grad(grown, (0, 1)), (None, None, 0)))


@given(st.floats(0, 1), st.lists(st.integers(0, 6), min_size=3, max_size=3))
def test_gradients_follow_the_turns_that_each_of_a_batch_took(rate, turns):
    power = 2 * np.array(turns)
    by_rate, by_start = slopes_of_grown(np.float32(rate), np.float32(3), np.int32(turns))
    np.testing.assert_allclose(by_rate, 3 * power * (rate + 1) ** (power - 1.0), rtol=1e-5)
    np.testing.assert_allclose(by_start, (rate + 1) ** power, rtol=1e-5)


def test_a_slot_that_fills_up_the_last_block_counts_once():
    wanted = np.array([True, False, True, True, False])

    def total(values):
        return visit(wanted, 2, lambda i: values[i] ** 2, store, 10 * values, True).sum()

    values = jnp.arange(1.0, 6.0)
    np.testing.assert_allclose(jax.grad(total)(values), np.where(wanted, 2 * values, 10))
