"""A fault simulation: one seed draws a world and its troubles, and drives the real hub.

`plan` draws, `scene` and `nodes` are the world, `run` joins them to the hub in simulated time, and
`checks` judges what a subscriber and the dashboard saw against the truth.
"""
