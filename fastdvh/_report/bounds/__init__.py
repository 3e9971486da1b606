"""The results of the geometry-free bounds."""
