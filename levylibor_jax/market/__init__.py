"""Curves, quotes and conventions."""
