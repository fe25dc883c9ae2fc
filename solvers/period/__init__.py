"""One period's objective, the paper's G_t, and its maximiser."""
