"""The files that `fusion select` can write: filters, events and the filtered signal."""

import io
import math
from collections import Counter
from collections.abc import Iterator, Sequence
from contextlib import closing
from pathlib import Path
from typing import Any

import numpy as np

from fusion.arrays import Array
from fusion.clocks.resample import REACH
from fusion.errors import InputError
from fusion.offline.gather import Gathered, Progress, Signal
from fusion.recordings.events import write_events
from fusion.recordings.playlist import Playlist
from fusion.recordings.recording import STATES, Span
from fusion.results.folder import output_header, output_rows, write_atomically
from fusion.signals.filterbank import Filterbank
from fusion.signals.layout import Layout
from fusion.signals.models.interface import FrameFilter
from fusion.signals.segment import Segment

FORMAT = 1
FRAME_FORMAT = 2  # of saved filters for each frequency
LEVEL_FORMAT = 3  # of saved filters of which some channel has a baseline in place of `sos`
HEADROOM = 0.5  # of full scale, for the peak of a WAV file
PIECE = 1 << 14


def check_new(path: Path | None, option: str, *suffixes: str) -> None:
    if path and path.suffix.lower() not in suffixes:
        raise InputError(f"{option} writes {' or '.join(suffixes)} files, not {path.name!r}")
    if path and path.exists():
        raise InputError(f"{path} exists: remove it, or give {option} another name")
    if path:
        path.parent.mkdir(parents=True, exist_ok=True)


def save_filters(path: Path, signal: Signal, bank: Filterbank, found: Gathered) -> None:
    used, file = bank.whole, io.BytesIO()
    channels = [name for node in used.layout.nodes for name in signal.playlist.nodes[node]]
    arrays: dict[str, Any]
    if isinstance(used, FrameFilter):
        arrays = {"format": FRAME_FORMAT, "frame": 2 * signal.model.hop}
        arrays |= {"reference": used.reference, "wiener": used.wiener}
    else:
        arrays = {"format": FORMAT, "weights": used.weights.reshape(len(channels), signal.lags, -1)}
    if used.layout.names & found.baselines.keys():
        nodes = zip(used.layout.nodes, used.layout.channels, strict=True)
        levels = [found.baselines.get(node, [math.nan] * count) for node, count in nodes]
        arrays |= {"format": LEVEL_FORMAT, "baselines": np.concatenate(levels)}
    if signal.clock_error:
        known = [found.clocks.get(node) for node in used.layout.nodes]
        arrays["offset_s"] = [clock.offset if clock else 0.0 for clock in known]
        arrays["drift_ppm"] = [clock.drift if clock else 0.0 for clock in known]
    np.savez(
        file,
        sensors=used.layout.nodes,
        channels=channels,
        rate=signal.playlist.rate,
        sos=np.empty((0, 6)) if found.sections is None else found.sections,
        **arrays,
    )
    write_atomically(path, file.getvalue())


def save_events(paths: Sequence[Path], playlist: Playlist) -> None:
    """One file for each recording. Doubtful time is listed too, so that no file is empty."""
    offset = 0
    for path, recording in zip(paths, playlist.recordings, strict=True):
        runs = playlist.timeline.runs(offset, offset + recording.length)
        spans = [Span(a - offset, b - offset, STATES[code] or "doubtful") for a, b, code in runs]
        write_events(path, recording, spans)
        offset += recording.length


def _recorded(signal: Signal, segment: Segment, used: Layout) -> tuple[int, int]:
    """The part of a segment for which no sensor in use is read from past the end of its file."""
    shifts = [shift for node, shift in segment.shifts.items() if node in used.names]
    if not shifts:
        return segment.index, segment.stop
    start, stop = signal.playlist.stretch(segment.index)
    start += signal.lags - 1 + REACH - math.floor(min(shifts))
    stop -= REACH + math.ceil(max(shifts))
    return max(start, segment.index), min(stop, segment.stop)


def _outputs(bank: Filterbank) -> int:
    return 1 if isinstance(bank.whole, FrameFilter) else bank.whole.weights.shape[1]


def _filtered(
    signal: Signal, bank: Filterbank, part: Layout, progress: Progress
) -> Iterator[tuple[int, Array]]:
    """Every sample in order, as (index, outputs): NaN where there is no output."""
    replay, done, filters = signal.replay(Counter()), 0, _outputs(bank)
    joined = 0  # the sample at which the next file begins
    ends: dict[str, int] = {}  # where each sensor's high-pass or band-pass has got to
    filled = 0  # the sample from which all delay lines are full

    def blank(stop: int) -> Iterator[tuple[int, Array]]:
        for start in range(done, stop, PIECE):
            yield start, np.full((filters, min(PIECE, stop - start)), np.nan)

    for segment in signal.segments(replay, part, progress):
        if segment.index >= joined:  # no overlap is carried from one file into the next
            synthesis, joined = signal.model.synthesis(), signal.playlist.stretch(segment.index)[1]
        if replay.intake.cleaner.sections is not None:
            # One that starts anew has zeros behind it, which would undo the nulls.
            used = segment.layout.names & bank.whole.layout.names
            if any(ends.get(node) != segment.index for node in used):
                filled = segment.index + signal.lags - 1
            ends |= dict.fromkeys(used, segment.stop)
        start, stop = _recorded(signal, segment, bank.whole.layout)
        if (start := max(start, filled)) < stop and (output := bank.apply(segment)):
            yield from blank(start)
            yield start, synthesis(output).y[:, start - segment.index : stop - segment.index]
            done = stop
    yield from blank(signal.playlist.length)


def write_signal(
    path: Path, signal: Signal, bank: Filterbank, part: Layout, progress: Progress
) -> None:
    playlist, filters = signal.playlist, _outputs(bank)
    if path.suffix.lower() == ".wav":
        import soundfile

        gain = 1.0  # the output of frames is in its reference's units already
        if not isinstance(bank.whole, FrameFilter):
            outputs = _filtered(signal, bank, part, progress)
            gain = HEADROOM / (max(np.abs(np.nan_to_num(y)).max() for _, y in outputs) or 1)
        wav = soundfile.SoundFile(path, "x", max(round(playlist.rate), 1), filters, "FLOAT")
        with closing(wav):
            for _, y in _filtered(signal, bank, part, progress):
                wav.write(np.nan_to_num(y.T) * gain)
        return
    with path.open("x", encoding="utf-8", newline="") as file:
        file.write(output_header(filters))
        for index, y in _filtered(signal, bank, part, progress):
            states = playlist.timeline.states(index, index + y.shape[1])
            starts = np.flatnonzero(np.diff(states, prepend=-1)).tolist()
            for start, piece in zip(starts, np.split(y, starts[1:], axis=1), strict=True):
                times = playlist.seconds(index + start, piece.shape[1])
                file.write(output_rows(times.tolist(), STATES[states[start]], piece))
