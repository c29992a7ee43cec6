"""From bytes to cells, and from cells to one long table."""
