"""The results of `sweep` and `verify`."""
