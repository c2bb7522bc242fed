"""The center's news in plain words, for the log. Each change is told once."""

import logging
import math

from fusion.center.roster import Peer
from fusion.center.traffic import Narrow
from fusion.center.verdict import TOO_FEW, Verdict
from fusion.health.judgement import Fault
from fusion.protocol.messages import Selection
from fusion.results.wording import duration, fault_of, in_db, link

JUMP_PAUSE = 60.0  # seconds between two log lines of one kind about a node's clock

log = logging.getLogger("wakeset")


class Narrator:
    def __init__(self) -> None:
        self._verdict = Verdict().kind, False, False  # whether it warned, and only of few episodes
        self._faulty: dict[str, tuple[float, int]] = {}  # since when, and with which boot id
        self._rate_told = False
        self._link: tuple[int, bool] | None = None
        self._jumped: dict[tuple[str, str], float] = {}  # when a node's jump of a kind was logged

    def selection(self, selection: Selection) -> None:
        if selection.switched:
            log.info(
                "chose %s: expected GRQ %s (%.1f dB in-sample); %s",
                ", ".join(sorted(selection.sensors)),
                in_db(selection.expected_db),
                selection.grq_db,
                selection.note,
            )

    def clock_jump(self, node: str, seconds: float, now: float) -> None:
        """Log a jump that the node's time stamps show."""
        if self._take_turn(node, "stamps", now):
            way = "forward" if seconds > 0 else "back"
            log.warning("the clock of %s jumped %s by %.3f s", node, way, abs(seconds))

    def new_delay(self, node: str, seconds: float, now: float) -> None:
        """Log a jump that only the signals show. In them, a source that moves looks the same."""
        if self._take_turn(node, "signals", now):
            log.info(
                "the signal of %s now comes %.3f s %s: its clock jumped, or a source moved",
                node,
                abs(seconds),
                "later" if seconds > 0 else "earlier",
            )

    def _take_turn(self, node: str, kind: str, now: float) -> bool:
        if now < self._jumped.get((node, kind), -math.inf) + JUMP_PAUSE:
            return False
        self._jumped = {n: t for n, t in self._jumped.items() if now < t + JUMP_PAUSE}
        self._jumped[node, kind] = now
        return True

    def wrong_rate(self, words: str) -> None:
        if words and not self._rate_told:
            self._rate_told = True
            log.warning("%s", words)

    def narrowed(self, narrow: Narrow | None) -> None:
        """Log when the link becomes the limit, or ceases to be, or fits another number of nodes."""
        if (news := narrow and narrow[1:]) == self._link:
            return
        self._link = news
        if narrow:
            log.warning("%s", link(*narrow))
        else:
            log.info("the link is no longer the limit")

    def health(self, peer: Peer, fault: Fault | None, now: float) -> None:
        if fault:
            self._faulty.setdefault(peer.name, (now, peer.boot))
            why = f": {peer.loss}" if fault == Fault.SILENT else ""
            log.warning("%s, so it is not used%s", fault_of(peer.name, fault), why)
        elif before := self._faulty.pop(peer.name, None):
            since, boot = before
            restart = ": it has restarted" if peer.boot != boot else ""
            log.info("%s can be used again after %s%s", peer.name, duration(now - since), restart)

    def forget(self, node: str) -> None:
        self._faulty.pop(node, None)

    def judge(self, verdict: Verdict) -> None:
        news = verdict.kind, bool(verdict.warning), verdict.warning == TOO_FEW
        if news == self._verdict:
            return
        self._verdict = news
        if verdict.warning:
            log.warning("%s", verdict.warning)
        else:
            words = "no verdict yet" if verdict.kind == "unknown" else str(verdict.kind)
            log.info("%s: expected GRQ %s", words, in_db(verdict.expected_db))
