"""Samples of several nodes, the two signal models, their covariances and their filters."""
