"""What the dashboard shows, and what it may ask of a running center."""

from typing import Literal, Protocol

from msgspec import Struct

from fusion.center.verdict import Kind
from fusion.health.judgement import Fault
from fusion.protocol.messages import Label, NodeState, Selection

TracePoint = tuple[float, float, float, Label | None]  # time, least y1, greatest y1, state
HistoryPoint = tuple[float, float | None, float]  # time, SNR in dB, kbit/s


class NodeView(Struct, frozen=True, kw_only=True):
    name: str
    state: NodeState
    fault: Fault | None = None  # why it is lost or faulty
    rate: float  # measured samples a second
    offset_s: float | None = None  # by which its clock is ahead; None until that is measured
    drift_ppm: float | None = None


class View(Struct, frozen=True, kw_only=True):
    """The center at one moment. Every time is in seconds since its start."""

    network: str
    broker: str  # a URL without credentials
    connected: bool
    time: float
    phase: str
    waiting_for: str  # empty when there is output
    state: Label | None  # as told
    finds_states: bool = False  # states = "auto"
    found: Label | None = None  # as on the `found` topic
    searching: bool = False  # for something that comes and goes
    budget: float | None  # None only with a bitrate
    bitrate: float | None = None
    whole_budget: bool  # only whole numbers are allowed
    nodes: list[NodeView]
    expected_db: float | None  # the last selection's GRQ on new samples
    measured_db: float | None = None  # the output's GRQ in its last episodes
    verdict: Kind
    warning: str  # the verdict in words; empty if there is nothing to warn of
    level_db: float | None = None  # as on the `level` topic; None while there is no output
    level_state: Label | None = None  # that of the second which it was measured in
    watches: bool = False  # the config has [alarm]
    alarm: str = ""  # in words; empty unless one is raised
    excess_db: float | None = None  # the level over the usual one; None until that is learned
    has_report: bool = False  # there is a run folder
    overload: str = ""  # in words; empty if the center takes all that comes
    stream_limit: float | None = None  # the streams that it takes at once, while overloaded
    link: str = ""  # in words; empty unless the link is the limit
    link_kbit_per_s: float | None = None  # its capacity, as found
    busy: float = 0.0  # the share of its time in which it lately did not wait
    snr_db: float | None  # measured lately
    estimated_db: float | None  # in-sample
    kbit_per_s: float
    mean_streams: float
    latency_s: float | None
    messages: int  # this and the next four are totals
    bytes: int
    output_samples: int
    selections: int
    switches: int
    dropped: dict[str, int]  # by cause
    dropped_units: dict[str, str]  # of the causes that do not count messages
    decisions: list[Selection]  # the last 50, oldest first
    reasons: dict[str, str]  # their `why` in words
    trace: list[TracePoint]  # about 1,200 at most; a gap in time is a gap in the output
    history: list[HistoryPoint]  # 600 at most


class Event(Struct, frozen=True):
    time: float  # Unix
    severity: Literal["info", "warning", "error"]  # an alarm is an error
    text: str


class Minute(Struct, frozen=True):
    """Means in dB. None where nothing was measured."""

    time: float  # Unix, of its start
    target_db: float | None  # the level in the target state
    noise_db: float | None
    unknown_db: float | None  # the level in neither state
    measured_db: float | None


class Day(Struct, frozen=True, kw_only=True):
    """What has happened lately. With a run folder, it reaches back over restarts."""

    time: float  # Unix, now
    events: list[Event]  # the last 500, oldest first
    minutes: list[Minute]  # of the last 24 hours, oldest first; none while the center was down


class Controls(Protocol):
    """Called on the event loop, so none of these may block it."""

    def view(self) -> View: ...

    def day(self) -> Day: ...

    async def report(self) -> bytes:
        """The run folder's page as of now. Raises InputError, with a message to show."""

    def accept_alarm(self) -> None:
        """End the alarm, and learn the usual level again."""

    def set_budget(self, budget: float) -> None:
        """Raise InputError, with a message to show, for a budget that cannot be used."""

    def set_state(self, state: Label | None) -> None: ...
