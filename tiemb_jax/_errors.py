"""The exceptions, warnings and notes that users see."""

import logging

log = logging.getLogger("tiemb_jax")


class Caution(str):
    """A note on a recording that is shown even when the others are not."""


class InputError(ValueError):
    """A file, a setting or an array cannot be used. The message names the cause and the remedy."""


class TrackingWarning(UserWarning):
    """The filter carried on, but not as asked: it changed solver, or dropped a failed component."""
