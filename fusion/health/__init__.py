"""Cleaning, and the judgement of each node's signal."""
