"""What a FLAC file says twice (RFC 9639). libsndfile believes the header and compares nothing."""

from pathlib import Path
from typing import NamedTuple

import numpy as np

from fusion.arrays import Array

# By a frame's rate code. The other codes refer to the header or to a later field.
_FRAME_RATES = dict(
    enumerate((88200, 176400, 192000, 8000, 16000, 22050, 24000, 32000, 44100, 48000, 96000), 1)
)


class Stream(NamedTuple):
    frame_rate: int | None  # as its first frame states it
    bits: int
    md5: bytes  # of all samples; zeros if the encoder left it out

    def stored(self, frames: Array) -> bytes:
        """The bytes that the checksum covers, from (samples, channels) with a full scale of 1."""
        whole = (frames * 2.0 ** (self.bits - 1)).astype("<i4")
        return whole.view(np.uint8).reshape(-1, 4)[:, : (self.bits + 7) // 8].tobytes()


def read_stream(path: Path) -> Stream | None:
    """None unless the file begins as FLAC."""
    with path.open("rb") as file:
        if not (start := file.read(42)).startswith(b"fLaC"):
            return None
        file.seek(4)
        while block := file.read(4):
            file.seek(int.from_bytes(block[1:]), 1)
            if block[0] & 0x80:  # the last block before the frames
                break
        code = int.from_bytes(file.read(3)) & 0xF
    return Stream(_FRAME_RATES.get(code), (int.from_bytes(start[20:22]) >> 4 & 31) + 1, start[26:])
