"""`netsim compare`: the paper's Monte Carlo study of the selection methods (section 4)."""
