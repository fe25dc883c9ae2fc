"""Files: the problem's schema, loading, numerals, atomic writes and the npz archive."""
