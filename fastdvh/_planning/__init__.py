"""Inverse planning, choosing limits and checking criteria."""
