"""Marks: the model's vol plus a residual, market less model, that is interpolated between the quotes."""
