"""The public functions: each validates its input once and returns the user's units."""
