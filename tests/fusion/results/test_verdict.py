import pytest
from fusion.results.verdict import Verdict

from fusion.protocol.messages import Selection
from fusion.results.history import History
from fusion.validation.held_out import Estimate


def selection(why, expected_db, time=0.0):
    fixed = {"sensors": ("a",), "grq_db": 12.0, "optimal": True, "switched": True}
    return Selection(time=time, why=why, expected_db=expected_db, **fixed)


def test_each_verdict_follows_from_what_was_expected_and_measured():
    verdict = Verdict()
    for chosen, calibrating, lately, kind in [
        (("start", None), False, None, "unknown"),
        (("calibration", 20.0), True, None, "calibrating"),
        (("calibration", 0.0), True, None, "calibrating"),
        (("calibration", 0.0), False, (0, 0.1), "no target"),
        (("period", -1.0), False, None, "no target"),
        (("period", 2.0), False, (0, 0.1), "target found"),
        (("period", 12.0), False, (3, 2), "target found"),
        (None, False, (3, 1), "collapsed"),
        (("change", 3.0), False, None, "collapsed"),
        (None, False, (3, 2), "collapsed"),
        (None, False, (7, 2), "target found"),
        (None, False, (3, 0.1), "collapsed"),
        (("budget", 4.0), False, (3, 0.1), "target found"),
    ]:
        if chosen:
            verdict.selected(selection(*chosen))
        verdict.update(calibrating, lately and Estimate(*lately))
        assert verdict.kind == kind, (chosen, lately)
        assert bool(verdict.warning) == (kind not in ("unknown", "target found"))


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
