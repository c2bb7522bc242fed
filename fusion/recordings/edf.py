"""EDF and EDF+ files, read a few data records at a time."""

import warnings
from collections import Counter
from collections.abc import Iterator
from pathlib import Path

import edfio
import numpy as np

from fusion.arrays import Array
from fusion.errors import InputError, listing
from fusion.recordings.recording import Recording, Span, distinct


def open_edf(path: Path) -> Recording:
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("error")
            edf = edfio.read_edf(path, header_encoding="latin-1")
            annotations = edf.annotations
            rate = Counter(s.sampling_frequency for s in edf.signals).most_common(1)[0][0]
    except OSError:
        raise
    except Exception as error:  # edfio reports a bad header with many kinds of exception
        raise InputError(f"{path} is damaged or not EDF ({error}): export it again") from None
    signals = [s for s in edf.signals if s.sampling_frequency == rate]
    others = [s.label for s in edf.signals if s.sampling_frequency != rate]

    def blocks() -> Iterator[Array]:
        step = 16 * edf.data_record_duration
        for start in np.arange(0, edf.duration, step):
            stop = min(start + step, edf.duration)
            yield np.stack([signal.get_data_slice(start, stop) for signal in signals])

    return Recording(
        path,
        distinct(signal.label.strip(". ") for signal in signals),
        rate,
        round(edf.duration * rate),
        blocks,
        [
            Span(round(a.onset * rate), round((a.onset + (a.duration or 0)) * rate), a.text)
            for a in annotations
        ],
        [f"left out {listing(others)}: not at {rate:g} Hz"] if others else [],
    )
