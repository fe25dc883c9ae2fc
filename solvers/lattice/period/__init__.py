"""One period on a lattice: the mean over demand, and the best prices and orders."""
