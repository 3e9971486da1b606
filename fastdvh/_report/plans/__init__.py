"""The results of `plan`, `tighten` and `select`."""
