"""Sheets of vols and premiums."""
