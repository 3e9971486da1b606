"""One module per format of DVH file, and the steps that they share."""
