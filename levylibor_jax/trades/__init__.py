"""Trades as legs, payments and rights; the named products; and how they resolve to claims."""
