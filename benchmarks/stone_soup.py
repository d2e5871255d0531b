"""A detect-then-track pipeline in Stone Soup, for radars with the cells and noise of the paper's.

It shows how any tracker enters a study: `--filter benchmarks/stone_soup.py:detect_then_track`.
"""

import datetime

import numpy as np
from scipy import ndimage
from stonesoup.dataassociator.neighbour import GNNWith2DAssignment
from stonesoup.deleter.time import UpdateTimeStepsDeleter
from stonesoup.hypothesiser.distance import DistanceHypothesiser
from stonesoup.initiator.simple import MultiMeasurementInitiator
from stonesoup.measures import Mahalanobis
from stonesoup.models.measurement.linear import LinearGaussian
from stonesoup.models.transition import linear
from stonesoup.predictor.kalman import KalmanPredictor
from stonesoup.smoother.kalman import KalmanSmoother
from stonesoup.tracker.simple import MultiTargetTracker
from stonesoup.types.detection import Detection
from stonesoup.types.state import GaussianState
from stonesoup.updater.kalman import KalmanUpdater

import tiemb_jax as tj


def detect_then_track(frames: np.ndarray) -> tj.Tracks:
    """The pipeline, with the best settings of a grid on the paper's crossing."""
    return linked(detections(frames, blur=0.4, threshold=9.0), error=2.5, to_start=2, to_end=6)


def detections(frames: np.ndarray, blur: float, threshold: float) -> list[np.ndarray]:
    """Peaks (x, y) of the filter that is matched to a spot's power, refined by a parabola."""
    gain = np.linalg.norm(ndimage.gaussian_filter(np.pad([[1.0]], 8), blur))
    scores = ndimage.gaussian_filter(frames**2 / 8 - 1, (0, blur, blur), mode="constant") / gain
    found = []
    for image in scores:
        y, x = np.nonzero((image == ndimage.maximum_filter(image, 3)) & (image > threshold))
        logarithm, places = np.log(np.maximum(np.pad(image, 1, "edge"), 0.1)), []
        for cell, (down, across) in ((x, (0, 1)), (y, (1, 0))):
            low, top, high = (logarithm[y + 1 + k * down, x + 1 + k * across] for k in (-1, 0, 1))
            places.append(10 * (cell + (high - low) / (2 * (2 * top - low - high) + 1e-9)) - 55)
        found.append(np.stack(places, axis=1))
    return found


def linked(found: list[np.ndarray], error: float, to_start: int, to_end: int) -> tj.Tracks:
    """Global nearest neighbours, then a Kalman smoother. Tracks end at their last detection."""
    motion = linear.CombinedLinearGaussianTransitionModel([linear.ConstantVelocity(0.25)] * 2)
    sensor = LinearGaussian(4, (0, 2), error**2 * np.eye(2))
    updater, zero = KalmanUpdater(sensor), datetime.datetime(2000, 1, 1)
    gate = DistanceHypothesiser(KalmanPredictor(motion), updater, Mahalanobis(), 3.5)
    associator = GNNWith2DAssignment(gate)
    starter = MultiMeasurementInitiator(
        prior_state=GaussianState(np.zeros(4), np.diag([0, 4.0, 0, 4.0])),
        measurement_model=sensor,
        deleter=UpdateTimeStepsDeleter(min(to_end, 3)),
        data_associator=associator,
        updater=updater,
        min_points=to_start,
    )
    times = [zero + datetime.timedelta(seconds=k) for k in range(len(found))]
    scans = [
        (time, {Detection(place, timestamp=time, measurement_model=sensor) for place in places})
        for time, places in zip(times, found, strict=True)
    ]
    tracker = MultiTargetTracker(
        starter, UpdateTimeStepsDeleter(to_end), scans, associator, updater
    )
    rows = []
    for number, track in enumerate({track for _, tracks in tracker for track in tracks}):
        last = max(i for i, state in enumerate(track) if hasattr(state, "hypothesis"))
        for state in list(KalmanSmoother(motion).smooth(track))[: last + 1]:
            rows.append([number, (state.timestamp - zero).seconds, *state.state_vector[::2, 0]])
    columns = np.reshape(rows, (-1, 4)).T
    return tj.Tracks(dict(zip(("track", "frame", "x", "y"), columns, strict=True)))
