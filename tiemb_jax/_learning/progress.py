"""How far the learning of a model has come."""

import contextlib
from collections.abc import Iterator
from contextvars import ContextVar
from typing import Any

from tqdm import tqdm

STAGES = ("sample", "scene", "first guess", "first tracks", "whole sample", "motion", "last tracks")

_bar = ContextVar[Any]("bar", default=None)


@contextlib.contextmanager
def shown(progress: bool) -> Iterator[None]:
    """A block whose stages move a progress bar."""
    layout = "{l_bar}{bar}| {n}/{total} [{elapsed}{postfix}]"
    with tqdm(None, "Learning", len(STAGES), bar_format=layout, disable=not progress) as bar:
        token = _bar.set(bar)
        try:
            yield
        finally:
            _bar.reset(token)
        bar.set_postfix_str("", refresh=False)
        bar.update(len(STAGES) - bar.n)


def reached(stage: str) -> None:
    """Note that a stage begins. After a guess that failed, that is an earlier one."""
    if (bar := _bar.get()) is not None:
        bar.n = STAGES.index(stage)
        bar.set_postfix_str(stage)
