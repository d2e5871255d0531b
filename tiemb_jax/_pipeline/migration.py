"""Checkpoints of earlier formats, as the present one would hold them."""

import numpy as np

# Format 1 named a state's arrays after the private fields that held them.
_FORMAT_1 = {
    "components.valid": "valid",
    "components.track": "track",
    "components.start": "start",
    "components.existence.alive": "log_alive",
    "components.existence.ended": "log_ended",
    "components.existence.absent": "log_absent",
    "components.existence.best_end": "log_best_end",
    "components.existence.best_end_frame": "best_end_frame",
    "components.trajectory.mean": "mean",
    "components.trajectory.covariance": "covariance",
    "components.trajectory.cross": "cross_covariance",
    "labels.valid": "label_valid",
    "labels.track": "label_track",
    "labels.start": "label_start",
    "labels.existence": "label_existence",
    "labels.particles": "particles",
    "labels.weights": "weights",
    "key_data": "random_key",
}


def from_format_1(arrays: dict[str, np.ndarray]) -> dict[str, np.ndarray]:
    """The arrays of format 2. Format 1 did not record missing cells, so all count as observed."""
    renamed = {f"state.{old}": f"state.{new}" for old, new in _FORMAT_1.items()}
    arrays = {renamed.get(name, name): values for name, values in arrays.items()}
    held = [name.removesuffix(".evidence") for name in arrays if name.endswith(".evidence")]
    return arrays | {f"{name}.observed": np.ones_like(arrays[f"{name}.evidence"]) for name in held}
