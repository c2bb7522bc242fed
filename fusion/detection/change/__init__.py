"""Has the scene changed? Judged from the awake nodes alone, for steady or non-stationary signals."""
