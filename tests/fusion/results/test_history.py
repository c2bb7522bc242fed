import pytest

from fusion.protocol.messages import Selection
from fusion.results.history import History


def selection(why, expected_db, time=0.0):
    fixed = {"sensors": ("a",), "grq_db": 12.0, "optimal": True, "switched": True}
    return Selection(time=time, why=why, expected_db=expected_db, **fixed)


def test_the_set_up_is_counted_apart_from_the_running_traffic():
    history = History(1.0)
    for node in "abc":
        history.awake(node, True, 0)
    for time, why in ((4, "start"), (10, "calibration")):
        history.sent("data", 1500, time)
        history.selected(selection(why, 5.0, time))
    for node in "bc":
        history.awake(node, False, 10)
    history.sent("data", 2000, 20)
    history.selected(selection("period", 5.0, 20))
    assert list(history.costs(30, False).values()) == pytest.approx([10, 3, 3000, 1, 0.8])
    assert list(history.costs(30, True).values()) == [30, 50 / 30, 5000, None, None]
