"""The kinds of work that a sweep chooses between."""
