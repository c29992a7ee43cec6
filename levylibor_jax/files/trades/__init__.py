"""Sheets of trades."""
