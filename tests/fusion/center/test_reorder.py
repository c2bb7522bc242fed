from collections import Counter

import numpy as np
import pytest
from helpers import lagged

from fusion.center.reorder import ReorderBuffer
from fusion.protocol.messages import Block
from fusion.settings import Fusion
from fusion.signals.layout import Layout
from fusion.signals.models.delay_lines import delay_lines
from fusion.signals.segment import Segment
from fusion.signals.states import States

LAYOUT = Layout(("a", "b", "c"), (1, 2, 1), 3)
ROWS = {"a": slice(0, 1), "b": slice(1, 3), "c": slice(3, 4)}
SAMPLES = np.random.default_rng(0).standard_normal((4, 100)).astype(np.float32)
EXPECTED = dict.fromkeys(ROWS, 0)


def reorder():
    counts = Counter()
    return ReorderBuffer(
        Fusion(budget=1, lags=3, block=0.1, wait=1.0).resolved(100, {}), counts
    ), counts


def cut(node, start, stop):
    history = min(start, 2)
    return Block(node, 0, start, history, SAMPLES[ROWS[node], start - history : stop])


@pytest.mark.parametrize("seed", range(20))
def test_blocks_of_any_size_in_any_order_give_the_same_delay_lines(seed):
    chance = np.random.default_rng(seed)
    blocks = []
    for node in ROWS:
        edges = [0, *sorted(chance.choice(np.arange(1, 100), 12, replace=False)), 100]
        blocks += map(cut, [node] * 13, edges[:-1], edges[1:])
    align, counts = reorder()
    align.add(blocks[0], 1)
    segments = []
    for place in chance.permutation([*range(1, len(blocks)), 3, 4, 5]):
        align.add(blocks[place], 1)
        segments += align.release(1, EXPECTED, LAYOUT)
    assert segments[0].index == 2
    assert np.array_equal(
        np.hstack([delay_lines(s.samples, 3) for s in segments]), lagged(SAMPLES, 3)[:, 2:]
    )
    assert +counts == {"late or repeated": 3}
    assert len(align._slots) == 0


def test_a_missing_block_is_asked_for_then_given_up_and_counted():
    align, counts = reorder()
    align.add(cut("a", 10, 20), 0.2)
    align.add(cut("c", 10, 20), 0.2)
    asked, segments = [], []
    while not segments:
        now = align.deadline
        segments = list(align.release(now, EXPECTED, LAYOUT))
        asked += align.requests(now, EXPECTED)
    assert asked == [("b", 19)] * 5
    assert now == pytest.approx(1.2)
    assert segments[0].layout.nodes == ("a", "c")
    align.add(cut("b", 10, 20), 1.3)
    assert counts == {"missing": 1, "late or repeated": 1}


def test_a_block_from_the_far_future_does_not_move_the_stream():
    align, counts = reorder()
    align.add(Block("a", 0, 10**9, 0, SAMPLES[:1]), 0.2)
    for node in ROWS:
        align.add(cut(node, 10, 20), 0.2)
    assert [s.index for s in align.release(0.2, EXPECTED, LAYOUT)] == [10]
    assert +counts == {"from the future": 1}


def test_delay_lines_that_straddle_two_states_teach_nothing():
    states = States(settle=2, longest=100)
    for index, state in ((9, "noise"), (4, "target"), (15, None), (4, "target")):
        states.set(index, state)
    pieces = [
        (piece.index, piece.stop, piece.state, piece.trains)
        for start in (0, 10)
        for piece in states.split(Segment(start, LAYOUT, np.zeros((4, 12))))
    ]
    assert pieces == [
        (0, 4, None, False),
        (4, 6, "target", False),
        (6, 9, "target", True),
        (9, 10, "noise", False),
        (10, 11, "noise", False),
        (11, 15, "noise", True),
        (15, 20, None, False),
    ]
