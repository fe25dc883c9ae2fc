"""From the cells of a file to columns of numbers, names and dates."""
