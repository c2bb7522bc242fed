"""Time in each radio state, and the joules that it takes. docs/tracking.md gives the sources."""

from collections import defaultdict
from dataclasses import dataclass

from netsim.scenario import NodeTable

# A node that can be reached listens for this long, this often. One that polls listens once a poll.
LISTEN, LISTEN_EVERY = 3e-3, 0.3


@dataclass(frozen=True)
class Radio:
    volts: float
    bitrate: float
    overhead: float  # seconds on the air for each packet, besides its bytes
    milliamps: dict[str, float]


def _currents(transmit: float, receive: float, idle: float, sleep: float, deep: float) -> dict:
    return {"transmit": transmit, "receive": receive, "idle": idle, "sleep": sleep, "deep": deep}


RADIOS = {
    "cc2420": Radio(3.0, 250e3, 1e-3, _currents(17.4, 18.8, 0.426, 0.02, 0.02)),
    "nrf52840": Radio(3.0, 1e6, 0.3e-3, _currents(4.8, 4.6, 0.0015, 0.0015, 0.0015)),
    "esp32": Radio(3.3, 11e6, 0.3e-3, _currents(210, 85, 20, 0.8, 0.01)),
}


class Battery:
    def __init__(self, table: NodeTable) -> None:
        self._radio = radio = RADIOS[table.radio]
        self._poll = table.poll
        self._watts = {state: radio.volts * ma / 1e3 for state, ma in radio.milliamps.items()}
        self._watts["sense"] = radio.volts * table.sensor_current / 1e3
        self.capacity = table.battery * 3.6 * radio.volts  # mAh to joules
        self.seconds: dict[str, float] = defaultdict(float)  # in each state
        self._mode: str | None = None
        self._since = 0.0

    def enter(self, mode: str | None, now: float) -> None:
        """`mode` is "awake", "asleep", or None for off."""
        elapsed, self._since = now - self._since, now
        if self._mode:
            every = self._poll if self._poll and self._mode == "asleep" else LISTEN_EVERY
            listening = elapsed * LISTEN / every
            self.seconds["receive"] += listening
            self.seconds[self._resting] += elapsed - listening
            self.seconds["sense"] += elapsed * (self._mode == "awake")
        self._mode = mode

    def packet(self, state: str, size: int) -> None:
        """Account for a packet sent ("transmit") or heard ("receive")."""
        airtime = self._radio.overhead + 8 * size / self._radio.bitrate
        self.seconds[state] += airtime
        self.seconds[self._resting] -= airtime

    def joules(self, now: float) -> float:
        self.enter(self._mode, now)
        return sum(self._watts[state] * seconds for state, seconds in self.seconds.items())

    def sure_seconds(self, now: float) -> float:
        """For how long it lasts at the least; not above zero once it is empty."""
        return (self.capacity - self.joules(now)) / (
            max(self._watts.values()) + self._watts["sense"]
        )

    @property
    def _resting(self) -> str:
        return "idle" if self._mode == "awake" else "deep" if self._poll else "sleep"
