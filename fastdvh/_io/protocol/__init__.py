"""Protocol files: reading each format as written, binding it to a case, and writing TOML."""
