"""Saved runs: their files, resuming from them, and rechecking them."""
