"""Upper bounds, each with a certificate that needs no solver and no search to check."""
