"""Equally weighted paths under the spot measure, for scenario sets."""
