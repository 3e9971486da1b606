"""The optimisation models, composed from blocks."""
