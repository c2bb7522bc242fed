"""The simulated world of wakeset. The names in `__all__` are public; the submodules are not."""

from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from netsim.api import Result, load, simulate, sweep

__all__ = ["Result", "load", "simulate", "sweep"]


def __getattr__(name: str) -> Any:
    # Loaded on first use, so that `--help` does not wait for scipy.
    if name in __all__:
        from netsim import api

        return getattr(api, name)
    raise AttributeError(f"module 'netsim' has no attribute {name!r}")
