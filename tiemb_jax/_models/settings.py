"""Choices that are not about targets: the filter's settings and the score."""

import dataclasses

from tiemb_jax._maths.pytrees import part
from tiemb_jax._models.fields import (
    FRACTION,
    NOT_NEGATIVE,
    POSITIVE,
    Bounds,
    Numbers,
    choice,
    number,
    static,
)


@part
class Filter:
    """Which filter runs, and how. The defaults are the paper's where it has them.

    docs/model-file.md describes each field.
    """

    method: str = choice("t-iemb", "iemb", "t-imb", "smc-t-iemb", "gpp-mb", "lmb-gom")
    update: str = choice("iplf", "ukf", "iekf", "ekf")
    trajectories: str = choice("all", "alive")
    lscan: int = static(5, least=1)
    solver: str = choice("fast", "dense")
    precision: str = choice("float32", "float64")
    iterations: int = static(20, least=1)
    divergence_threshold: Numbers = number(NOT_NEGATIVE, 0.1)
    central_weight: Numbers = number(FRACTION, 1 / 3)
    prune_threshold: Numbers = number(FRACTION, 0.01)
    alive_threshold: Numbers = number(FRACTION, 0.01)
    report_threshold: Numbers = number(Bounds("0 or more and below 1", 0, 1, open_high=True), 0.5)
    sigma_points: str = choice("auto", "unscented", "compact")
    repeats: int | None = static(None, least=0)
    existence: str = choice("auto", "gaussian", "exact")
    smooth: bool | None = static(None, choices=(False, True))
    despike: Numbers | None = number(NOT_NEGATIVE, None)
    neighbours: int = static(4, least=1)
    window: int | None = static(None, least=3)
    capacity: int | None = static(None, least=1, most=1 << 20)
    particles: int = static(1000, least=2)
    seed: int = static(0, least=0)
    false_share: Numbers | None = number(Bounds("above 0 and at most 1", 0, 1, open_low=True), None)
    settle: bool = choice(False, True)
    max_gap: int | None = static(None, least=0)
    max_jump: Numbers | None = number(POSITIVE, None)

    @property
    def uses_particles(self) -> bool:
        return self.method in ("smc-t-iemb", "gpp-mb", "lmb-gom")

    @property
    def sequential(self) -> bool:
        """Whether the filter is over targets, and tracks are built by linking its estimates."""
        return self.method in ("iemb", "gpp-mb", "lmb-gom")

    @property
    def revisable(self) -> bool:
        """Whether its tracks can be smoothed, settled and checked against decoys."""
        return not (self.sequential or self.uses_particles)

    @property
    def most_iterations(self) -> int:
        return self.iterations if self.update in ("iplf", "iekf") else 1

    @property
    def lags(self) -> int:
        """How many states of a trajectory a frame can still change."""
        return 1 if self.sequential else self.lscan

    @property
    def keeps_ended(self) -> bool:
        """Whether a component carries the hypothesis that its trajectory has ended."""
        return self.trajectories == "all" and not self.sequential

    @property
    def exchanges(self) -> bool:
        return self.method != "t-imb"


def unsettled(settings: Filter) -> Filter:
    """Without `settle`, and without the limits on links that only settling keeps to."""
    return dataclasses.replace(settings, settle=False, max_gap=None, max_jump=None)


@part
class Metric:
    """The T-GOSPA parameters c, p and γ that a Monte Carlo study is scored with."""

    cutoff: Numbers = number(POSITIVE, 10.0)
    order: Numbers = number(Bounds("1 or more", 1), 2.0)
    switch_penalty: Numbers = number(NOT_NEGATIVE, 1.0)
