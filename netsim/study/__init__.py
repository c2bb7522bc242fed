"""Studies: many jobs, run in parallel and stored as they finish."""
