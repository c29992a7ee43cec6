"""The tenor grid, the drivers, the loadings and the model."""
