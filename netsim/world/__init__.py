"""The simulated world: signals, nodes and links, as simpy processes."""
