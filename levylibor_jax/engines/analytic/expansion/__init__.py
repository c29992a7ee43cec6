"""The paper's expansion around the log-normal market model."""
