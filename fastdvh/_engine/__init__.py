"""The engine: it optimises under a problem's limits in many lanes at once. Nothing trusts it."""
