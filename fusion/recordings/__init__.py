"""Files to samples, names and states."""

from pathlib import Path

from fusion.errors import InputError
from fusion.recordings.recording import Recording


def open_recording(path: Path, rate: float | None, label_column: str | None) -> Recording:
    from fusion.recordings.edf import open_edf
    from fusion.recordings.table import open_table

    try:
        return open_table(path, rate, label_column) if path.suffix == ".csv" else open_edf(path)
    except OSError as error:
        raise InputError(f"cannot read {path}: {error.strerror}; check the path") from None
