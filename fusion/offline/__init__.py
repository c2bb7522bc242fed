"""`fusion select`: the best sensors of a recording, and how far to trust the figure."""
