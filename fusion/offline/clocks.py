"""A look ahead at the recorders' clocks, so that a file is lined up from its first sample on."""

from dataclasses import replace
from itertools import takewhile

from fusion.clocks.kalman import Clock
from fusion.offline.replay import Replay
from fusion.recordings.playlist import Playlist
from fusion.signals.layout import Layout

WINDOWS = 64  # of the search; enough to know the drift


def first_clocks(playlist: Playlist, layout: Layout, replay: Replay) -> dict[str, Clock]:
    """Each node's delay as it is first found, with the drift that later samples show."""
    if not (aligner := replay.intake.clocks):
        return {}
    clocks, first = aligner.estimator.clocks, dict[str, Clock]()
    stop = WINDOWS * aligner.estimator.window
    for chunk in takewhile(lambda chunk: chunk.index < stop, playlist.chunks()):
        for _ in replay.take(chunk, layout):
            first |= {node: replace(clocks[node]) for node in clocks.keys() - first.keys()}
    return {
        node: replace(
            clock,
            drift=clocks[node].drift,
            drift_variance=clocks[node].drift_variance,
            moved=clocks[node].moved,
        )
        for node, clock in sorted(first.items())
    }
