"""What the center knows of each node, and the commands that bring it to the wanted state."""

import math
from collections import Counter, deque
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, field

from fusion.center.layout import Layout
from fusion.limits import MAX_NODES, MAX_ROWS
from fusion.protocol.messages import Block, Command, Status
from fusion.settings import Tuning


@dataclass(slots=True, eq=False)
class Peer:
    name: str
    channels: int
    boot: int
    past_boots: deque[int] = field(default_factory=lambda: deque(maxlen=8))
    awake: bool = False  # what the newest command says
    version: int = 0  # of the newest command
    repeat_at: float = 0.0


class Roster:
    def __init__(self, tuning: Tuning, counts: Counter[str]) -> None:
        self._tuning = tuning
        self._counts = counts
        self.peers: dict[str, Peer] = {}
        self.layout = Layout((), (), tuning.lags)
        self.streaming: dict[str, int] = {}  # the first sample of each node that is awake
        self._wanted: frozenset[str] = frozenset()
        self._unacknowledged: dict[str, Peer] = {}

    def status(self, status: Status) -> None:
        peer = self.peers.get(status.node) or self._admit(status)
        if peer and status.version == peer.version:
            self._unacknowledged.pop(peer.name, None)
            if peer.awake:
                self.streaming[peer.name] = status.since

    def accepts(self, block: Block) -> bool:
        peer = self.peers.get(block.node)
        if not peer or len(block.samples) != peer.channels:
            self._counts["unannounced"] += 1
            return False
        return True

    def want(self, nodes: Iterable[str]) -> None:
        self._wanted = frozenset(nodes)
        for peer in self.peers.values():
            if peer.awake != (peer.name in self._wanted):
                self._order(peer, not peer.awake)

    def commands(self, now: float) -> Iterator[Command]:
        for peer in self._unacknowledged.values():
            if now >= peer.repeat_at:
                peer.repeat_at = now + self._tuning.wait
                yield self.command(peer.name)

    def command(self, node: str, resend: int | None = None) -> Command:
        peer = self.peers[node]
        return Command(
            node=node,
            boot=peer.boot,
            version=peer.version,
            awake=peer.awake,
            block=self._tuning.block_samples,
            history=self._tuning.history,
            resend=resend,
        )

    @property
    def deadline(self) -> float:
        return min((peer.repeat_at for peer in self._unacknowledged.values()), default=math.inf)

    def _order(self, peer: Peer, awake: bool) -> None:
        peer.awake, peer.version, peer.repeat_at = awake, peer.version + 1, 0
        self._unacknowledged[peer.name] = peer
        if not awake:
            self.streaming.pop(peer.name, None)

    def _admit(self, status: Status) -> Peer | None:
        old = self.layout
        if len(old.nodes) == MAX_NODES or old.size + status.channels * old.lags > MAX_ROWS:
            self._counts["too many nodes"] += 1
            return None
        peer = self.peers[status.node] = Peer(status.node, status.channels, status.boot)
        self.layout = Layout((*old.nodes, peer.name), (*old.channels, peer.channels), old.lags)
        self._order(peer, status.awake)
        return peer
