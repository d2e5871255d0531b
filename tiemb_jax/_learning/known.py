"""What the user says of a recording, checked before anything is read."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from tiemb_jax._errors import InputError
from tiemb_jax._files.model_keys import Document, model_from
from tiemb_jax._models.geometry import Grid
from tiemb_jax._models.radar import AXES_OF
from tiemb_jax._models.signal import GaussianSpot
from tiemb_jax._models.validate import checked

_BY_AXIS = (
    "signal.width",
    "motion.intensity",
    "grid.spacing",
    "grid.first_centre",
    "grid.cells",
    "grid.wrap",
)
MAGNITUDES = ("rice", "rayleigh", "k")
_NOISE_OF_KEY = {"shape": "k", "mismatch": "gaussian", "shot": "gaussian"} | dict.fromkeys(
    ("gain", "read_noise", "background", "offset", "subtracted"), "poisson"
)


_MOTION_OF_KEY = {"birth.speed": "constant-velocity", "motion.turn_intensity": "coordinated-turn"}
_MOTION_OF_KEY |= {
    f"motion.{key}": "switching"
    for key in ("shares", "switching", "still", "speed", "acceleration", "jitter")
}
# These keys are written for a state of one mode.
_OF_ONE_MODE = ("motion.intensity", "birth.components", "birth.mean", "birth.variance")


class NothingFound(InputError):
    """The sample of a recording shows no targets, so there is nothing to estimate from."""


class Known:
    """Keys of the model file with the user's values, and what they imply, in cells and frames."""

    def __init__(self, changes: Mapping[str, Any], rank: int | None = None) -> None:
        """`rank` is the number of axes of a frame, once the recording has been opened."""
        self.changes = {key.lower(): value for key, value in changes.items()}
        listed = (len(v) for k, v in self.changes.items() if k in _BY_AXIS and np.ndim(v) == 1)
        self.rank = self.changes.get("motion.dimensions", rank) or next(listed, None)
        self.kind = self._word("grid.kind") if self._word("grid.kind") in AXES_OF else None
        self.rank = self.rank if self.kind is None else len(AXES_OF[self.kind])
        sensors = any(key.startswith("sensors.") for key in self.changes)
        if sensors or self._word("signal.shape") in ("rssi", "link", "table"):
            raise needs_model_file("Only Gaussian spots on a grid can be estimated")
        self.motion = self._word("motion.model")
        if self.motion == "linear":
            raise needs_model_file("Your own matrices of motion cannot be estimated")
        self.motion = self.motion or next((v for k, v in _MOTION_OF_KEY.items() if k in self), None)
        implied = (kind for key, kind in _NOISE_OF_KEY.items() if f"noise.{key}" in self)
        self.noise = self._word("noise.model") or next(implied, None)
        model = model_from(self._placeholders(), self.changes)
        self.model = checked(model)
        assert isinstance(model.geometry, Grid) and isinstance(model.signal, GaussianSpot)
        self.spacing = np.abs(
            np.asarray(self.changes.get("grid.spacing", np.ones(self.rank or 2)), float)
        )
        self.period = float(getattr(model.motion, "period", 1))
        self.signs = (
            (model.signal.sign,) if "signal.polarity" in self and model.signal.sign else (1, -1)
        )
        self.signs = (1,) if self.kind and "signal.polarity" not in self else self.signs
        self.depth = getattr(model.birth, "depth", None)
        self.additive = self.noise not in MAGNITUDES
        self.width = (model.signal.width / self.spacing)[::-1] if "signal.width" in self else None
        keys = (
            key.removeprefix("background.") for key in self.changes if key.startswith("background.")
        )
        self.background = {key: getattr(model.background, key) for key in keys}
        if self.background.get("carried"):
            self.background["register"] = True
        if "level" in self.background and not {"method", "growth"} & set(self.background):
            self.background["method"] = "constant"

    def __contains__(self, key: str) -> bool:
        return key in self.changes

    def number(self, key: str, otherwise: float) -> float:
        """The user's value of a key, averaged if it is an array, or else the one given."""
        return float(np.mean(self.changes.get(key, otherwise)))

    @property
    def proportions(self) -> np.ndarray:
        """The spacing of the grid on which targets are learnt, whose mean cell has a side of 1."""
        spacing = np.ones_like(self.spacing) if self.kind else self.spacing
        return spacing / spacing.prod() ** (1 / len(spacing))

    def origins(self, shifts: np.ndarray) -> np.ndarray:
        """That grid's first centre in each frame, if targets are carried by some shifts."""
        return -self.proportions * shifts[:, ::-1]

    @property
    def motions(self) -> list[str]:
        """The kinds of motion to choose from. A turn is measured as a changing velocity."""
        if self.motion is not None and self.kind is None:
            return ["constant-velocity" if self.motion == "coordinated-turn" else self.motion]
        single = any(key in self for key in _OF_ONE_MODE) or self.model.filter.uses_particles
        single = (single and self.kind is None) or (self.depth or 0) > 1
        return ["brownian", "constant-velocity", *["switching"] * (not single)]

    @property
    def may_be_magnitudes(self) -> bool:
        """Whether nothing that was said rules out Rice noise."""
        untouched = self.background.get("method", "none") == "none"
        return self.noise is None and 1 in self.signs and untouched

    @property
    def has_decoys(self) -> bool:
        """Whether nothing that was said rules out a count of ghosts."""
        return self.model.birth.poisson() is not None and self.model.filter.revisable

    def _word(self, key: str) -> str | None:
        return str(self.changes[key]).lower() if key in self else None

    def _placeholders(self) -> Document:
        needed = {"poisson": {"read_noise": 1}, "k": {"sigma": 1, "shape": 1}}
        noise = self.noise or "gaussian"
        return {
            "signal": {"amplitude": 1, "width": 1},
            "noise": {"model": noise, **needed.get(noise, {"sigma": 1})},
            "motion": {
                "model": self.motion or ("constant-velocity" if self.kind else "brownian"),
                "intensity": 1,
                "dimensions": 1 + (self.kind != "range-doppler") if self.kind else self.rank or 2,
            },
            "birth": {"rate": 1},
            "background": {"level": 0},
        }


def needs_model_file(reason: str) -> InputError:
    """The error for what no estimate can serve."""
    return InputError(
        f"{reason}. A network of sensors, or any other kind of scene, needs a model file: give "
        "one with -c. If the input is a movie, a profile or a volume, name its axes: "
        "--axes TYX, TX or TZYX."
    )
