"""Has the scene changed? Judged from the awake nodes alone, by one of two detectors."""
