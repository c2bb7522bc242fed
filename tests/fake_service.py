"""Controls with no center behind them."""

import math

from msgspec.structs import replace

from fusion.errors import InputError
from fusion.live import drops
from fusion.live.dashboard.view import Day, Event, Minute, NodeView, View
from fusion.protocol.messages import Selection
from fusion.results.page import Page, Section
from fusion.results.wording import REASONS

STATES = ("feeding", "feeding", "looked at", "waking", "asleep", "ignored", "lost", "faulty")
NOW = 1_782_886_620.0  # 06:17 UTC on 1 July 2026
ALARM = "the level in the target state has been 12.1 dB above the usual one for 60 s"
SQUARE = (
    b'<svg xmlns="http://www.w3.org/2000/svg" width="9" height="9"><path d="M0 0h9v9H0"/></svg>'
)


def nodes(names):
    states = [STATES[i] if i < len(STATES) else "asleep" for i in range(len(names))]
    clocks = {names[0]: {"offset_s": -0.0123, "drift_ppm": 41.7}} if names else {}
    return [
        NodeView(
            name=name,
            state=state,
            rate=49.96 * (state in ("feeding", "looked at")),
            **clocks.get(name, {}),
        )
        for name, state in zip(names, states, strict=True)
    ]


def trace():
    """From 100 s to 120 s: the state flips every 2 s, and 110 s to 112 s is missing."""
    for i in (*range(500), *range(600, 1000)):
        target = i // 100 % 2 == 0
        y = math.sin(i / 3) * (1 if target else 0.15)
        yield 100 + i / 50, y - 0.1, y + 0.1, "target" if target else "noise"


def whole_day():
    """The center was down from 15 to 12 hours ago. The state was unknown from 6 to 5 hours ago."""
    minutes = []
    for ago in (*range(1440, 900, -1), *range(720, 0, -1)):
        time, wobble = NOW - 60 * ago, 0.4 * math.sin(ago / 17) + 0.2 * math.sin(ago * ago)
        target_db = 13 + wobble + 12 * (ago < 40)
        if 300 < ago <= 360:
            minutes.append(Minute(time, None, None, 6 + wobble, None))
        else:
            minutes.append(Minute(time, target_db, wobble, None, target_db - wobble / 2))
    events = [
        Event(NOW - 54_000, "info", "the center stopped"),
        Event(NOW - 43_200, "info", "chose n0, n1: expected GRQ 13.1 dB"),
        Event(NOW - 21_595, "warning", "n7 is frozen at one value, so it is not used"),
        Event(NOW - 2_280, "error", ALARM),
    ]
    return Day(time=NOW, events=events, minutes=minutes)


class Fake:
    def __init__(self):
        decision = Selection(
            time=8, why="start", sensors=("n0", "n1"), grq_db=14.2, optimal=True, switched=True
        )
        self.now = View(
            network="lab",
            broker="mqtt://127.0.0.1:1883",
            connected=True,
            time=120.0,
            phase="rest",
            waiting_for="",
            state="noise",
            budget=2.0,
            whole_budget=True,
            nodes=nodes([f"n{i}" for i in range(8)]),
            expected_db=13.1,
            verdict="target found",
            warning="",
            level_db=-0.42,
            level_state="noise",
            snr_db=13.52,
            estimated_db=14.2,
            kbit_per_s=24.0,
            mean_streams=2.4,
            latency_s=0.12,
            messages=15000,
            bytes=450000,
            output_samples=5600,
            selections=2,
            switches=1,
            dropped={"not JSON": 7},
            dropped_units=drops.UNITS,
            decisions=[decision, replace(decision, time=95, why="scout", switched=False)],
            reasons=REASONS,
            trace=list(trace()),
            history=[
                (t, None if t < 9 else 13 + math.sin(t / 7), 48 if t < 9 else 24)
                for t in range(121)
            ],
        )
        self.last_day = Day(time=NOW, events=[], minutes=[])

    def change(self, **fields):
        self.now = replace(self.now, **fields)

    def view(self):
        return self.now

    def day(self):
        return self.last_day

    async def report(self):
        if not self.now.has_report:
            raise InputError("there is no run folder: start the center with --out")
        if self.now.waiting_for:
            raise InputError("there is nothing to report <b>yet</b>")
        page = Page("Network lab", ["It ran for 120 s."])
        page.sections = [Section("Levels", svg=SQUARE)]
        return page.html().encode()

    def accept_alarm(self):
        self.change(alarm="", excess_db=None)

    def set_budget(self, budget):
        if not 1 <= budget <= 8:
            raise InputError("choose a budget from <b>1</b> to 8")
        self.change(budget=budget)

    def set_state(self, state):
        self.change(state=state)
