"""Errors that the user can put right. The commands print them without a traceback."""

import difflib
from collections.abc import Iterable


class InputError(ValueError):
    """A file, setting or argument is wrong. The message names the cause and the fix."""


class BrokerError(ConnectionError):
    """The MQTT broker cannot be reached, refuses us or stops delivering."""


def unreadable(path: object, error: OSError) -> InputError:
    return InputError(f"cannot read {path}: {error.strerror}; check the path")


def suggest(word: str, known: Iterable[str], most: int = 30) -> str:
    """The end of a message about an unknown word: the nearest known one, or else all of them."""
    by_folded = {name.casefold(): name for name in known}
    if near := difflib.get_close_matches(word.casefold(), by_folded, n=1):
        return f"did you mean {by_folded[near[0]]!r}?"
    return f"choose from {listing(by_folded.values(), most)}"


def listing(words: Iterable[str], most: int = 30) -> str:
    """Quoted words with commas between, cut short after `most`."""
    quoted = [repr(word) for word in words]
    return ", ".join(quoted[:most]) + (f" and {len(quoted) - most} more" if quoted[most:] else "")
