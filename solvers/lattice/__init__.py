"""The exact solver for problems with frictions. It assumes no concavity: see docs/lattice.md."""
