"""A budget in bit/s: what each node's stream takes, and how finely each one is to quantise."""
