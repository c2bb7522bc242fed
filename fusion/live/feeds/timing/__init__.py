"""Stamps, arrivals and counters to the center's sample indices.

A third-party device has a `timeline`. By its `stamp_kind`, `stamps` or `arrivals` times its
samples, and `resampler` puts them on the center's grid. `fusion.clocks.delays` corrects the stamps.
"""
