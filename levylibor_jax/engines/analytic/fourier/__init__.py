"""Prices from the characteristic function of the frozen model."""
