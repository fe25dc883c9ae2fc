"""Whole categories: one small dynamic programme for each product, a bound, and a policy."""
