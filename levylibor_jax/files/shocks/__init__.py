"""Sheets of shocks, and of past curves and vols."""
