"""What a run leaves behind: its folder, its history and its pages."""
