from threading import Barrier

import pytest

from geoppp._util.progress import listening
from geoppp._util.threads import COMPILING, compiled, side_by_side, threaded


def test_a_loop_compiles_where_it_cannot_be_cached():
    # numba has no folder for code without a file, just as it has none in a read-only install.
    namespace = {}
    exec("def double(x):\n    return 2 * x", namespace)
    assert compiled(namespace["double"])(21) == 42


def test_compiling_is_reported_even_from_a_thread_and_only_once(monkeypatch):
    monkeypatch.setenv("OMP_NUM_THREADS", "2")
    namespace, labels = {}, []
    exec("def double(x):\n    return 2 * x", namespace)
    double = compiled(namespace["double"])
    with listening(lambda label, done: labels.append(label)):
        assert list(threaded(double, range(4))) == [0, 2, 4, 6]
    assert labels == [COMPILING]


def test_two_steps_run_at_once_and_the_error_of_either_is_raised(monkeypatch):
    monkeypatch.setenv("OMP_NUM_THREADS", "2")
    meeting = Barrier(2, timeout=60)
    assert sorted(side_by_side(meeting.wait, meeting.wait)) == [0, 1]
    assert side_by_side(int, str) == (0, "")
    for steps in ((int, {}.popitem), ({}.popitem, int)):
        with pytest.raises(KeyError):
            side_by_side(*steps)
