"""Where samples come from: our own nodes or third-party devices, both behind `feed.Feed`."""
