"""Worst-case dose-volume histograms under convex limits.

The names listed in ``__init__.pyi`` are the public API. Every module whose name starts with an
underscore is private. Names load on first use, which keeps the command line quick to start.
"""

import lazy_loader

__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)
