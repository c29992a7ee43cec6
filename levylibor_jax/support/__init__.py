"""Errors, limits, whole files and array helpers that every layer uses."""
