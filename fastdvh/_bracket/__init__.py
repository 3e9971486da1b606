"""Plans from below and proofs from above."""
