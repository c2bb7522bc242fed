"""Scores on samples that a set and its filter were not made from."""
