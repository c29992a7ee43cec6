"""Simulated prices of options and path payoffs, which need no regression."""
