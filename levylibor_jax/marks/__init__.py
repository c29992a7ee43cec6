"""What turns a model's prices into marks: residuals to the quotes, and adjusters for simulated trades."""
