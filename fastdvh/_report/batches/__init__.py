"""The result of `batch`."""
