"""The verbs that take a model and trades."""
