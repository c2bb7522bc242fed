"""Load shedding: how many streams the center can take, and whose messages to drop unparsed.

Nothing is shed until the center has had no idle time for `SATURATED` windows in a row. The limit
then falls to the budget and one scout, so that the backlog drains. From there it rises to what
would fill `TARGET` of the time, at the measured cost of a stream.

Under a limit, a sender's messages are read while the planner wants one of its nodes. Senders
whose nodes are unknown or lost take turns, so that they can still show themselves.
"""

import logging
import math
from collections import deque
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass, field
from statistics import fmean
from typing import NamedTuple

from fusion.center.limit import MEASURED, SATURATED, Limit
from fusion.center.roster import Peer
from fusion.live.drops import MAX_TOPICS
from fusion.protocol.wire import publish_size

WINDOW = 0.2  # seconds
FULL, TARGET = 0.98, 0.8  # shares of the time
HOPELESS = 50  # full windows in a row: ten seconds, in which a backlog would have drained
RETREAT = 0.75  # of the streams that were too many: the limit stays under that for a while
STILL = 0.5  # seconds between two windows' ends that show the center to have stood still
AFTERMATH = 15.0  # seconds for which a backlog of its own may mislead the timing of devices
TURN = 3.0  # seconds: enough to place a device's first samples

log = logging.getLogger("wakeset")


class Window(NamedTuple):
    busy: float  # the share of its time in which the center did not wait
    work: float  # the part of that share which went into parsing and filtering
    taken: float  # streams, weighted by cost


@dataclass(slots=True, eq=False)
class Sender:
    """The topics of one device."""

    name: str
    nodes: set[str] = field(default_factory=set)  # that have come out of its messages
    heard_at: float = -math.inf
    turn_at: float = -math.inf  # when its last turn began
    shed: bool = False

    def peers(self, known: Mapping[str, Peer]) -> list[Peer]:
        return [known[node] for node in self.nodes or [self.name] if node in known]


class Shedder:
    def __init__(self, sender_of: Callable[[str], str | None], now: float) -> None:
        """`sender_of` gives None for a topic that must always be read."""
        self.limit = Limit()
        self._full = 0  # windows in a row
        self._windows: deque[Window] = deque(maxlen=MEASURED)
        self.busy = 0.0  # in the last window
        self.messages = self.size = 0  # shed; for the caller to take
        self._sender_of = sender_of
        self._topics: dict[str, Sender | None] = {}
        self._senders: dict[str, Sender] = {}
        self._last = now, 0.0, 0.0  # the end of the last window, and the totals then
        self._said = ""
        self._measured = False
        self._behind_until = -math.inf

    @property
    def is_full(self) -> bool:
        return self.busy >= FULL

    @property
    def warning(self) -> str:
        """Empty if nothing is shed."""
        if self._full >= HOPELESS:
            return (
                "overloaded even with the fewest streams: send samples in batches, give each "
                "device its own topic, narrow the feed's topic, or lower the budget"
            )
        if self.limit.active:
            return (
                "overloaded: messages of nodes that are not in use are dropped unread, and surveys "
                "take fewer nodes at a time; send samples in batches to lighten the load"
            )
        return ""

    def stood_still(self, now: float) -> bool:
        """Whether a window is overdue, as when other programs have had the machine."""
        return self._measured and now > self._last[0] + STILL

    def behind(self, now: float) -> bool:
        """Whether messages may lately have waited for the center, so arrivals say little."""
        return now < self._behind_until or self.stood_still(now)

    def sheds(self, topic: str, payload: bytes, now: float) -> bool:
        try:
            sender = self._topics[topic]
        except KeyError:
            sender = self._meet(topic)
        if sender is None:
            return False
        sender.heard_at = now
        if sender.shed:
            self.messages += 1
            self.size += publish_size(topic, len(payload))
        return sender.shed

    def carried(self, topic: str, nodes: Iterable[str]) -> None:
        if sender := self._topics.get(topic):
            sender.nodes.update(nodes)

    def forget(self, node: str) -> None:
        for sender in self._senders.values():
            sender.nodes.discard(node)
        if gone := self._senders.pop(node, None):
            self._topics = {t: sender for t, sender in self._topics.items() if sender is not gone}

    def due(self, now: float) -> bool:
        return now >= self._last[0] + WINDOW

    def unread(self) -> list[tuple[str, float]]:
        """The nodes whose messages were shed in this window, each with the time of its last."""
        shed = (s for s in self._senders.values() if s.shed and s.heard_at > self._last[0])
        return [(node, s.heard_at) for s in shed for node in s.nodes or [s.name]]

    def measure(
        self,
        idle: float,
        work: float,
        peers: Mapping[str, Peer],
        budget: float,
        sleepers: bool,
        now: float,
    ) -> None:
        """End a window. `idle` and `work` are seconds in all. `sleepers`: silent nodes may wake."""
        still, self._measured = self.stood_still(now), True
        (then, was_idle, had_worked), self._last = self._last, (now, idle, work)
        self.busy = min(max(1 - (idle - was_idle) / (now - then), 0), 1)
        if still or self.is_full:
            self._behind_until = now + AFTERMATH
        heard = [s for s in self._senders.values() if s.heard_at > now - TURN]
        costs = [peer.cost for peer in peers.values() if not peer.lost] or [1.0]
        usual = fmean(costs)
        sending = {s: sum(p.cost for p in s.peers(peers)) or usual for s in heard}
        taken = sum(cost for sender, cost in sending.items() if not sender.shed)
        offered = max(sum(sending.values()), sum(costs) if sleepers else 0)
        window = Window(self.busy, (work - had_worked) / (now - then), taken)
        self._steer(window, budget + max(costs), offered, usual, now)
        if self.warning != self._said:
            self._said = self.warning
            if self._said:
                log.warning("%s", self._said)
            else:
                log.info("no longer overloaded: all messages are read again")
                for sender in self._senders.values():
                    sender.shed = False

    def follow(self, peers: Mapping[str, Peer], now: float) -> None:
        """Decide whom to read, after each window and whenever the planner wants other nodes."""
        if not self.limit.active:
            return
        strangers = []
        for sender in self._senders.values():
            known = sender.peers(peers)
            sender.shed = not any(peer.awake for peer in known)
            if sender.shed and sender.heard_at > now - TURN and all(p.lost for p in known):
                strangers.append(sender)
        room = self.limit.streams - sum(peer.cost for peer in peers.values() if peer.awake)
        usual = fmean([peer.cost for peer in peers.values()] or [1.0])
        strangers.sort(key=lambda sender: (now >= sender.turn_at + TURN, sender.turn_at))
        for sender in strangers[: max(1, int(room / usual))]:
            sender.shed = False
            if now >= sender.turn_at + TURN:
                sender.turn_at = now

    def _steer(self, window: Window, least: float, offered: float, one: float, now: float) -> None:
        self._full = self._full + 1 if window.busy >= FULL and window.taken else 0
        self._windows.append(window)
        if self._full == SATURATED:
            self.limit.cut(least, RETREAT * window.taken, now)
        if self._full >= SATURATED:
            self._windows.clear()
        elif self.limit.active and len(self._windows) == MEASURED:
            busy, work, taken = map(fmean, zip(*self._windows, strict=True))
            fit = taken + (TARGET - busy) * taken / work if work else 0.0
            self.limit.ease(fit, offered if busy < TARGET else math.inf, one, now)
        self.limit.streams = max(self.limit.streams, least)

    def _meet(self, topic: str) -> Sender | None:
        if len(self._topics) >= MAX_TOPICS:
            self._topics.clear()
            self._senders = {name: s for name, s in self._senders.items() if s.nodes}
        name = self._sender_of(topic) if len(self._senders) < MAX_TOPICS else None
        sender = None if name is None else self._senders.setdefault(name, Sender(name))
        self._topics[topic] = sender
        return sender
