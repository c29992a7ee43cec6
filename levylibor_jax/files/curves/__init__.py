"""Sheets of curves."""
