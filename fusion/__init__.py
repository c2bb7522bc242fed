"""The fusion center of wakeset. `select` and `Choice` are public; the submodules are not."""

from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from fusion.selection import Choice, select

__version__ = "0.1.0"
__all__ = ["Choice", "select"]


def __getattr__(name: str) -> Any:
    # Loaded on first use, so that `--help` does not wait for scipy.
    if name in __all__:
        from fusion import selection

        return getattr(selection, name)
    raise AttributeError(f"module 'fusion' has no attribute {name!r}")
