"""Finding the two states without labels: the target is what comes and goes."""
