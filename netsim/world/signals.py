"""What the sensors measure, from a field or from recordings."""

from collections import Counter
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field

from fusion.errors import InputError
from fusion.recordings.playlist import Playlist
from fusion.recordings.recording import Chunk
from fusion.settings import check_name
from netsim.scenario import Scenario
from netsim.world.field import Field

FIELD_SAMPLES = 12_000  # the default length


@dataclass(frozen=True)
class Signals:
    rate: float
    length: int
    channels: dict[str, int]  # of each node; a chunk's rows run in this order
    chunks: Callable[[], Iterator[Chunk]]
    truth: Field | None = None
    notes: list[str] = field(default_factory=list)
    missing: Counter[str] = field(default_factory=Counter)  # empty values so far, by channel

    @property
    def duration(self) -> float:
        return self.length / self.rate


def open_signals(scenario: Scenario) -> Signals:
    duration = scenario.duration
    if scenario.field:
        length = max(1, round(duration * scenario.field.rate)) if duration else FIELD_SAMPLES
        truth = Field(scenario.field, scenario.seed, length, scenario.event)
        return Signals(truth.rate, length, dict.fromkeys(truth.names, 1), truth.chunks, truth)

    assert scenario.recording
    playlist = Playlist(scenario.recording)
    length = max(1, round(duration * playlist.rate)) if duration else playlist.length
    if length > playlist.length:
        raise InputError(
            f"duration is {duration:g} s, but the recording lasts "
            f"{playlist.length / playlist.rate:g} s: lower it, or leave it out to play all"
        )
    channels = {check_name(node): len(names) for node, names in playlist.nodes.items()}
    about = playlist.notes, playlist.missing
    return Signals(playlist.rate, length, channels, playlist.chunks, None, *about)
