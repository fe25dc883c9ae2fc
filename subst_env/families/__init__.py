"""Families of problems: seeded random ones, and the suites that results are reported on."""
