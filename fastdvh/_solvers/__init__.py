"""LP and MIP solvers behind one protocol."""
