"""Quotes, and the instruments that they stand for."""
