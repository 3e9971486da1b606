"""Plain data and its arithmetic: DVHs, dose matrices, limits and problems."""
