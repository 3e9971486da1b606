"""The scheduler over dose thresholds, its workers and its saved results."""
