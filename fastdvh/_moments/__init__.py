"""Geometry-free bounds, from the limits alone."""
