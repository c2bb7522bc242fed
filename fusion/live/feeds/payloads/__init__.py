"""Third-party payloads as readings. A format is one file, and one row in `formats`."""
