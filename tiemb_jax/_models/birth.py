"""Where and how often targets appear."""

from tiemb_jax._maths.pytrees import part
from tiemb_jax._models.fields import (
    FINITE,
    FRACTION,
    NOT_NEGATIVE,
    POSITIVE,
    Numbers,
    number,
    static,
)
from tiemb_jax._models.protocols import Birth


@part
class BirthComponent:
    """One Bernoulli birth: a `probability`, and a Gaussian over the state.

    `variance` is the diagonal of its covariance, or the whole matrix. An amplitude in the state is
    left out here: it comes from the signal.
    """

    probability: Numbers = number(FRACTION)
    mean: Numbers = number(FINITE, ranks=(1,))
    variance: Numbers = number(FINITE, ranks=(1, 2))


@part
class FixedBirth(Birth):
    """The paper's multi-Bernoulli birth: the same `components` enter at every frame."""

    components: tuple[BirthComponent, ...]

    def bernoulli(self) -> tuple[BirthComponent, ...]:
        return self.components


@part
class DataBirth(Birth):
    """Births anywhere, `rate` per frame on average, found where the frame is not yet explained.

    `initial` is the expected number of targets in the first frame; by default it is the number at
    which births and deaths balance. `speed` is the standard deviation of a newborn's velocity per
    axis; by default a target crosses half of its signal's width in a period. For a state with other
    entries, `mean` and `variance` give a newborn's whole state, and their positions are ignored.

    Births are uniform over `motion.region`, or else the box around the sensors. Where no matched
    filter serves the signal, the search tries positions `resolution` apart.

    `flashes` is the number in a frame of events that last only for that frame. Settling finds them.

    `depth` is the number of frames over which a target may gather evidence before it is found. By
    default it is as many as a usual target needs, and 1 turns that search off.
    """

    rate: Numbers = number(POSITIVE)
    initial: Numbers | None = number(NOT_NEGATIVE, None)
    speed: Numbers | None = number(POSITIVE, None)
    mean: Numbers | None = number(FINITE, None, ranks=(1,))
    variance: Numbers | None = number(POSITIVE, None, ranks=(1,))
    resolution: Numbers | None = number(POSITIVE, None)
    flashes: Numbers | None = number(NOT_NEGATIVE, None)
    depth: int | None = static(None, least=1)

    def poisson(self) -> "DataBirth":
        return self
