"""What drawn targets do apart from moving: change their mode, go dark and flicker."""

import numpy as np

from tiemb_jax._models.model import Model
from tiemb_jax._pipeline.guards import precision_of


def fluctuations(swerling: int, count: int, random: np.random.Generator) -> np.ndarray:
    """Factors with an RMS of 1 on the amplitudes of Swerling's case 1 or 3."""
    halves = (swerling + 1) // 2
    return np.sqrt(random.gamma(halves, 1 / halves, count))


class Habits:
    """The mode of each living target, and whether it is lit. A plain model draws no numbers."""

    def __init__(self, model: Model, count: int, random: np.random.Generator) -> None:
        self.names, self.blinking = model.motion.mode_names, model.signal.blinking
        self.random, self.mode, self.dark = random, np.zeros(count, int), np.zeros(count, bool)
        if self.names:
            with precision_of(model):
                self.chain, self.transitions, self.noises = map(np.array, model.motion.modes(None))
                self.mode = self._drawn(np.tile(model.motion.mode_shares(), (count, 1)))

    def _drawn(self, chances: np.ndarray) -> np.ndarray:
        passed = np.cumsum(chances, axis=1)[:, :-1] <= self.random.random((len(chances), 1))
        return passed.sum(axis=1)

    def advance(self, living: np.ndarray) -> None:
        """Draw the next frame's habits of those that are still `living`."""
        self.mode, self.dark = self.mode[living], self.dark[living]
        if self.names:
            self.mode = self._drawn(self.chain[self.mode])
        if self.blinking is not None:
            chances = np.asarray(self.blinking)[self.dark.astype(int)]
            self.dark = self.dark ^ (self.random.random(len(chances)) < chances)

    def steer(self, before: np.ndarray, mean: np.ndarray, noise: np.ndarray) -> np.ndarray:
        """Put each mode's step in the place of the average one. Returns the step's covariance."""
        if not self.names:
            return noise
        size = self.transitions.shape[1]
        mean[:, :size] = (self.transitions[self.mode] @ before[:, :size, None])[..., 0]
        noise = np.broadcast_to(noise, (len(mean), *noise.shape[1:])).copy()
        noise[:, :size, :size] = self.noises[self.mode]
        return noise

    def columns(self) -> dict[str, np.ndarray]:
        """As in a table of tracks."""
        columns = {} if self.blinking is None else {"dark": 1.0 * self.dark}
        return columns | {f"p_{name}": 1.0 * (self.mode == i) for i, name in enumerate(self.names)}
