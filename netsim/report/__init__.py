"""A run told in words and figures."""
