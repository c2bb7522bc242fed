"""The simulated world of wakeset. The submodules are not public."""
