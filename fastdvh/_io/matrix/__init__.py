"""One module per format of dose matrix. Each has `open_case`."""
