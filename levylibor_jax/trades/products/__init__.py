"""The named products. Each only says which `Trade` it is."""
