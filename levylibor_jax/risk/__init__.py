"""Greeks, and sensitivities to market quotes."""
