import h5py
import numpy as np
import pytest
from astropy.io import fits
from astropy.nddata import CCDData, InverseVariance, StdDevUncertainty, VarianceUncertainty

import tiemb_jax as tj

RANDOM = np.random.default_rng(0)
FRAMES = RANDOM.normal(size=(5, 8, 9)).astype(np.float32)
VARIANCE = RANDOM.uniform(1, 4, FRAMES.shape).astype(np.float32)
BAD = RANDOM.random(FRAMES.shape) < 0.1


def values(recording):
    return np.concatenate(list(recording.chunks(0, 0, 2)))


@pytest.mark.parametrize(
    ("kind", "power"), [(VarianceUncertainty, 1), (StdDevUncertainty, 0.5), (InverseVariance, -1)]
)
def test_the_planes_that_astropy_writes_are_read(tmp_path, kind, power):
    for number, (frame, variance, bad) in enumerate(zip(FRAMES, VARIANCE, BAD, strict=True)):
        image = CCDData(frame, unit="adu", uncertainty=kind(variance**power), mask=bad)
        image.write(tmp_path / f"{number}.fits")
    recording = tj.open_recording(tmp_path)
    np.testing.assert_array_equal(values(recording), np.where(BAD, np.nan, FRAMES))
    np.testing.assert_allclose(values(recording.variance), VARIANCE, rtol=1e-5)


def test_a_cube_with_errors_and_quality_is_read(tmp_path):
    planes = {"SCI": FRAMES, "ERR": VARIANCE**0.5, "DQ": 4 * BAD.astype(np.int16)}
    images = [fits.ImageHDU(data, name=name) for name, data in planes.items()]
    fits.HDUList([fits.PrimaryHDU(), *images]).writeto(tmp_path / "a.fits")
    recording = tj.open_recording(tmp_path / "a.fits")
    np.testing.assert_array_equal(np.isnan(values(recording)), BAD)
    np.testing.assert_allclose(values(recording.variance), VARIANCE, rtol=1e-5)
    assert "'DQ'" in " ".join(recording.notes) and "--no-planes" in " ".join(recording.notes)
    plain = tj.open_recording(tmp_path / "a.fits", planes=False)
    np.testing.assert_array_equal(values(plain), FRAMES)
    assert plain.variance is None


@pytest.mark.parametrize("mask", [BAD[0], ~BAD[0]])
def test_one_mask_serves_all_frames_whichever_value_is_good(tmp_path, mask):
    with h5py.File(tmp_path / "a.h5", "w") as file:
        file["frames"], file["mask"] = FRAMES, mask.astype(np.uint8)
    frames = values(tj.open_recording(tmp_path / "a.h5"))
    np.testing.assert_array_equal(frames, np.where(BAD[0], np.nan, FRAMES))


def test_cells_of_no_weight_are_missing(tmp_path):
    np.savez(tmp_path / "a.npz", frames=FRAMES, weight=~BAD / VARIANCE)
    np.testing.assert_array_equal(np.isnan(values(tj.open_recording(tmp_path / "a.npz"))), BAD)
