"""Readers for users' tables, and the model file."""
