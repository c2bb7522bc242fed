"""Files to samples, names and states."""

from pathlib import Path

from fusion.errors import InputError
from fusion.recordings.recording import Recording


def open_recording(path: Path) -> Recording:
    from fusion.recordings.edf import open_edf

    try:
        return open_edf(path)
    except OSError as error:
        raise InputError(f"cannot read {path}: {error.strerror}; check the path") from None
