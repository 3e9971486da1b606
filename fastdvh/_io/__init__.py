"""Readers, one per format, and the Arrow store."""
