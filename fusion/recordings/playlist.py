"""Recordings played one after another, with their labels turned into states."""

from collections.abc import Iterator, Sequence

import numpy as np

from fusion.bandpass import BandPass, design
from fusion.errors import InputError, listing
from fusion.recordings.recording import NOISE, TARGET, Chunk, Recording


class Playlist:
    def __init__(
        self, recordings: Sequence[Recording], target: str, noise: str, band: list[float] | None
    ) -> None:
        first = recordings[0]
        self.names, self.rate = first.names, first.rate
        self.length = sum(recording.length for recording in recordings)
        self.notes = [f"{r.path.name}: {note}" for r in recordings for note in r.notes]
        self._recordings = recordings
        self._sections = design(band, self.rate) if band else None
        self._codes = {target: TARGET, noise: NOISE}
        for recording in recordings:
            if (recording.names, recording.rate) != (self.names, self.rate):
                raise InputError(f"{recording.path} differs from {first.path} in channels or rate")
        labels = sorted({span.label for r in recordings for span in r.spans})
        for label in (target, noise):
            if label not in labels:
                raise InputError(f"{first.path} has no label {label!r}; it has {listing(labels)}")

    def chunks(self) -> Iterator[Chunk]:
        index = 0
        for recording in self._recordings:
            front_end = None if self._sections is None else BandPass(self._sections)
            start = 0
            for samples in recording.blocks():
                states = np.zeros(samples.shape[1], np.int8)
                for span in recording.spans:
                    if code := self._codes.get(span.label):
                        states[max(span.start - start, 0) : max(span.stop - start, 0)] = code
                yield Chunk(index, front_end(samples) if front_end else samples, states, not start)
                start += len(states)
                index += len(states)
