"""Discount curves, and their bootstrap from quoted instruments."""
