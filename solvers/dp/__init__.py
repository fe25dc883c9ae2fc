"""The exact solver: backward induction on a spline grid."""
