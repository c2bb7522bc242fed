"""WAV and FLAC files, read in blocks. Full scale is 1."""

import hashlib
import math
import re
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

import numpy as np
import soundfile

from fusion.arrays import Array
from fusion.errors import InputError
from fusion.recordings.flac import read_stream
from fusion.recordings.recording import Hints, Recording

BLOCK_VALUES = 1 << 19
# libsndfile would try anything else as MP3, and print its failures.
_SIGNATURES = (b"RIFF", b"RIFX", b"RF64", b"riff", b"fLaC", b"ID3")
_UNKNOWN_LENGTH = 2**63 - 1


def open_audio(path: Path, hints: Hints) -> Recording:
    with _opened(path) as sound:
        count, rate, length = sound.channels, float(sound.samplerate), sound.frames
        if not length:
            raise InputError(f"{path} holds no samples: record or export it again")
        if length == _UNKNOWN_LENGTH:
            raise _damaged(path, "its header has no length")
        notes = _check_header(path, sound, hints)
        # A FLAC file that is cut short shows only here.
        sound.seek(length - 1)
        sound.read(1)
    flac = read_stream(path)
    if flac and flac.frame_rate not in (None, rate) and not hints.rate:
        raise _two_rates(path, hints)
    names = [path.stem] if count == 1 else [f"ch{place + 1}" for place in range(count)]
    chosen = [0] if count == 1 else hints.pick(path, names, range(count))
    if hints.rate and not math.isclose(hints.rate, rate):
        notes.append(f"took {hints.rate:g} Hz from {hints.option('rate')}, not its {rate:g} Hz")
        rate = hints.rate

    def blocks() -> Iterator[Array]:
        step, checksum = BLOCK_VALUES // count, hashlib.md5(usedforsecurity=False)
        with _opened(path) as sound:
            for start in range(0, length, step):
                wanted = min(step, length - start)
                if len(frames := sound.read(wanted, always_2d=True)) < wanted:
                    raise _damaged(path, f"it ends at sample {start + len(frames)} of {length}")
                if flac and any(flac.md5):
                    checksum.update(flac.stored(frames))
                    if start + wanted == length and checksum.digest() != flac.md5:
                        raise _damaged(path, "its samples do not match their checksum")
                block = np.ascontiguousarray(frames.T[chosen])
                block[~np.isfinite(block)] = np.nan
                yield block

    unused = [name for place, name in enumerate(names) if place not in chosen]
    return Recording(
        path, [names[place] for place in chosen], rate, length, blocks, notes=notes, unused=unused
    )


def _damaged(path: Path, why: str) -> InputError:
    return InputError(f"{path} is damaged ({why}): copy or export it again")


def _two_rates(path: Path, hints: Hints) -> InputError:
    return InputError(
        f"{path} is damaged (it states two different rates): export it again, or give the rate "
        f"with {hints.option('rate')}"
    )


@contextmanager
def _opened(path: Path) -> Iterator[soundfile.SoundFile]:
    with path.open("rb") as file:
        start = file.read(4)
    if not start.startswith(_SIGNATURES):
        raise _damaged(path, "it does not begin as WAV or FLAC does" if start else "it is empty")
    try:
        with soundfile.SoundFile(path) as sound:
            yield sound
    except soundfile.LibsndfileError as error:
        why = error.error_string.removeprefix("Error : ").rstrip(".")
        raise _damaged(path, "its end is missing" if "seek" in why else why) from None


def _check_header(path: Path, sound: soundfile.SoundFile, hints: Hints) -> list[str]:
    """libsndfile reads on when a WAV header contradicts itself, and says so only in its log."""
    log = sound.extra_info

    def logged(field: str) -> int:
        found = re.search(rf"^\s*{field}\s*: (\d+)", log, re.MULTILINE)
        return int(found[1]) if found else 0

    frame_bytes = logged("Block Align")
    if sound.subtype in ("ALAW", "ULAW") and frame_bytes not in (0, sound.channels):
        raise _damaged(path, "its header's encoding and sample size do not agree")
    if frame_bytes and sound.subtype.startswith(("PCM", "FLOAT", "DOUBLE")):
        if frame_bytes != sound.channels * math.ceil(logged("Bit Width") / 8):
            raise _damaged(path, "its header's channels and sample size do not agree")
        if re.search(r"Bytes/sec.*should be", log) and not hints.rate:
            raise _two_rates(path, hints)
    if re.search(r"^data\s*:.*should be", log, re.MULTILINE):
        return [f"the file is cut short or was never closed: read {sound.frames} samples"]
    if re.search(r"Unknown chunk marker|unknown marker", log.partition("\ndata")[2]):
        return [f"left out what follows the {sound.frames} samples that its header counts"]
    return []
