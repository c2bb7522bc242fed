"""Our own nodes' sample indices, put on the center's clock.

Nodes that count from Unix time need no shift. Others, such as an uptime counter, get the shift
that their arrivals show. Nodes whose counters agree share one, so their samples stay aligned.
"""

from dataclasses import dataclass

from msgspec.structs import replace

from fusion.clocks.jump import Jump
from fusion.limits import MAX_NODES
from fusion.protocol.messages import MAX_INDEX, Block, Command, State, Status

AGREE = 0.5  # seconds between two counters that are taken for one clock
SLACK = 1.5  # seconds that a clock may stray from the center's before it is shifted
STEADY = 3.0  # seconds for which a node must disagree with its clock before we believe it


@dataclass(eq=False)
class SharedClock:
    offset: float  # arrival less index, in seconds, as lately seen
    shift: int  # samples


@dataclass
class NodeClock:
    boot: int
    clock: SharedClock
    odd_since: float | None = None


class CounterShifts:
    def __init__(self, rate: float, wait: float) -> None:
        self.jumps: list[Jump] = []  # for the caller to take
        self._rate, self._patience = rate, SLACK + wait
        self._members: dict[str, NodeClock] = {}

    def block(self, block: Block, now: float) -> Block:
        offset, member = now - block.stop / self._rate, self._members.get(block.node)
        before = member.clock.shift if member else None
        if not member or member.boot != block.boot:
            if len(self._members) >= 2 * MAX_NODES:
                self._members.clear()
            member = self._members[block.node] = NodeClock(block.boot, self._clock(offset))
        elif not block.resent:
            self._follow(member, offset, now)
        shift = member.clock.shift
        if before is not None and before != shift:
            self.jumps.append(Jump(block.node, (before - shift) / self._rate, block.index + shift))
        return replace(block, index=block.index + shift) if shift else block

    def status(self, status: Status, now: float) -> Status:
        """If in doubt, `since` is late: else the center would wait for samples never taken."""
        member = self._members.get(status.node)
        since = round((now + status.latency + AGREE) * self._rate)
        if member and member.boot == status.boot:
            since = min(status.since + member.clock.shift, since + round(SLACK * self._rate))
        elif abs(status.since / self._rate - now) < SLACK:
            since = status.since
        return replace(status, since=since)

    def state(self, state: State, now: float) -> int | None:
        """An index that fits no known clock is taken to mean now."""
        if state.index is not None:
            for shift in [*(member.clock.shift for member in self._members.values()), 0]:
                if abs((state.index + shift) / self._rate - now) <= 2 * self._patience:
                    return state.index + shift
        return None

    def command(self, command: Command) -> Command:
        if command.resend is None or not (member := self._members.get(command.node)):
            return command
        return replace(command, resend=(command.resend - member.clock.shift) % MAX_INDEX)

    def _clock(self, offset: float) -> SharedClock:
        clocks = (member.clock for member in self._members.values())
        nearest = min(clocks, key=lambda clock: abs(clock.offset - offset), default=None)
        if nearest and (
            abs(nearest.offset - offset) < AGREE or abs(offset) < SLACK > abs(nearest.offset)
        ):
            return nearest
        return SharedClock(offset, 0 if abs(offset) < SLACK else round(offset * self._rate))

    def _follow(self, member: NodeClock, offset: float, now: float) -> None:
        clock = member.clock
        if -SLACK < offset - clock.offset < self._patience:
            member.odd_since = None
            # A delay only adds, so the least offset is the true one.
            clock.offset += (offset - clock.offset) * (0.2 if offset < clock.offset else 0.01)
            if abs(clock.offset - clock.shift / self._rate) > SLACK:
                clock.shift = round(clock.offset * self._rate)
        elif member.odd_since is None:
            member.odd_since = now
        elif now - member.odd_since > STEADY:  # a backlog would have drained by now
            member.clock, member.odd_since = self._clock(offset), None
