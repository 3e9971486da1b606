"""The results of `profile` and `scale`."""
