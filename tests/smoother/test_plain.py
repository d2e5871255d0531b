"""Plain, bright movies must give exactly their targets, however they are stored or turned."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import tiemb_jax as tj
from benchmarks import plain
from tiemb_jax._background.defects import has_padding

pytestmark = pytest.mark.slow


@pytest.mark.parametrize("kind", plain.KINDS)
def test_each_target_is_one_track(kind):
    assert (result := plain.tracked(kind, 4400)).passes, result


@pytest.mark.parametrize(("kind", "seed"), [("no_noise", 4500), ("no_noise", 4502), ("mask", 4504)])
def test_a_crowded_drawing_has_no_dead_cells_and_no_scene(kind, seed):
    assert (result := plain.tracked(kind, seed)).passes, result


def test_modes_that_very_bright_spots_rule_out_do_not_spoil_the_speed():
    assert (result := plain.tracked("saturated", 4800)).passes, result


def test_a_still_spot_between_four_cells_is_found_without_noise():
    profile = np.exp(-((np.arange(64) - 31.5) ** 2) / 4.5)
    tracks = tj.track(np.tile(90 * np.outer(profile, profile), (40, 1, 1)).astype(np.float32))
    assert (tracks.count, len(tracks)) == (1, 40)
    np.testing.assert_allclose([tracks["x"], tracks["y"]], 31.5, atol=0.01)


@settings(max_examples=12)
@given(
    seed=st.integers(0, 1000),
    length=st.integers(12, 60),
    flips=st.sets(st.integers(0, 2)),
    transposed=st.booleans(),
    crop=st.integers(0, 3),
    stored=st.sampled_from([("u1", 5, -450), ("u2", 90, 0), ("i4", 1e3, -1e6), ("f8", 1e-6, 1)]),
)
def test_tracks_follow_each_transformation(seed, length, flips, transposed, crop, stored):
    scene = plain.Scene(np.random.default_rng(seed), length)
    frames, (dtype, gain, offset) = scene.frames().astype(float), stored
    changed = np.flip((gain * frames + offset).astype(dtype)[:, crop:, crop:], tuple(flips))
    tracks = tj.track(changed.mT if transposed else changed)
    indices = [tracks[name] for name in ("frame", *("xy" if transposed else "yx"))]
    for axis in flips:
        indices[axis] = changed.shape[axis] - 1 - indices[axis]
    back = {"frame": indices[0], "y": indices[1] + crop, "x": indices[2] + crop}
    tracks = tj.Tracks(tracks.to_dict() | back)
    assert plain.result_of(scene.truth(), tracks) == (0, 1, 1)
    assert tj.score(tj.track(frames), tracks, cutoff=1).total < 0.04 * len(tracks) ** 0.5


def test_a_jump_of_the_stage_is_not_taken_for_diffusion():
    scene = plain.Scene(np.random.default_rng(1), 80, 0.3)
    scene.size, scene.peaks[:, 2:], scene.moved[40:] = scene.size + 12, 0, 12
    tracks = tj.track(scene.frames())
    assert plain.result_of(scene.truth(), tracks).passes
    assert tj.summarise(tracks)["diffusion"] == pytest.approx([0.045] * 2, rel=0.5)


def test_only_zeros_that_noise_cannot_give_are_padding():
    scene, frames = plain.zero_borders(np.random.default_rng(0))
    assert has_padding(frames.astype(np.float32))
    light, noisy = scene.light(), scene.frames()
    assert not has_padding(np.where(light > 3, 0, noisy)), "dark spots"
    assert not has_padding(np.where(light > 3, noisy, 0)), "spots that were cut out"
    assert not has_padding(np.where(noisy > 100, noisy, 0)), "a threshold"
    assert not has_padding(1.0 * np.random.default_rng(0).poisson(0.5 + light)), "few photons"
