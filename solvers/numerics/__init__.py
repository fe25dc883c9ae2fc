"""Splines, quadrature and grids, which the methods share."""
