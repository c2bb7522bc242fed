"""A page on which to watch and steer a running center, and its metrics for Prometheus."""

from fusion.live.dashboard.server import dashboard
from fusion.live.dashboard.view import Controls, NodeState, NodeView, View

__all__ = ["Controls", "NodeState", "NodeView", "View", "dashboard"]
