"""Puts the nodes on one clock, with delays that are found from the signals they share."""
