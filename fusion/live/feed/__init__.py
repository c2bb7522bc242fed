"""Devices with formats and clocks of their own, as samples on the center's grid.

A message passes through `payload` (bytes to stamps and values), then `clock` or `pace` (to the
center's time), then `grid`. Nothing here does I/O or reads a clock.
"""

from fusion.live.feed.causes import CAUSES
from fusion.live.feed.feed import Feed, Samples
from fusion.live.feed.state import StateTable, read_state
from fusion.live.feed.table import FeedTable

__all__ = ["CAUSES", "Feed", "FeedTable", "Samples", "StateTable", "read_state"]
