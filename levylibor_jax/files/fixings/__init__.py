"""Sheets of past fixings."""
