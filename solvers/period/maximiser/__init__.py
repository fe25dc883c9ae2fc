"""Compiled kernels. They maximise the one-period objective G(y, q), and know no model by name."""
