"""What the dashboard shows, and what it may ask of a running center."""

from typing import Literal, Protocol

from msgspec import Struct

from fusion.center.verdict import Kind
from fusion.health.judgement import Fault
from fusion.protocol.messages import Label, Selection

NodeState = Literal["feeding", "looked at", "waking", "asleep", "ignored", "lost", "faulty"]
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
    decisions: list[Selection]  # the last 50, oldest first
    trace: list[TracePoint]  # about 1,200 at most; a gap in time is a gap in the output
    history: list[HistoryPoint]  # 600 at most


class Controls(Protocol):
    """Called on the event loop, so each of these must return quickly."""

    def view(self) -> View: ...

    def set_budget(self, budget: float) -> None:
        """Raise InputError, with a message to show, for a budget that cannot be used."""

    def set_state(self, state: Label | None) -> None: ...
