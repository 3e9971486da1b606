"""Splitting, in many lanes at once: it finds plans, and multipliers for the proofs."""
