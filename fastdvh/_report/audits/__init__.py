"""The result of `audit`."""
