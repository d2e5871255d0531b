"""Work that is shared among cores gives what it gives on one."""

import pytest

from tiemb_jax._maths.threads import ahead, in_parallel


def test_work_within_work_does_not_wait_for_itself():
    assert in_parallel(lambda a: sum(in_parallel(abs, [-a] * 9)), range(9)) == [*range(0, 81, 9)]


def test_an_error_comes_after_the_items_before_it():
    items = ahead((1 / number for number in (1, 2, 0)), 5)
    assert [next(items), next(items)] == [1, 0.5]
    with pytest.raises(ZeroDivisionError):
        next(items)
