"""Payoffs that are sums, slopes or mixes of ordinary options on a smile."""
