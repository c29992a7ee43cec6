"""The mathematics of a price: analytic engines, and those that draw paths."""
