"""The result of `paper`."""
