"""What a trade resolves to: arrays in years from today. It is all that an engine sees."""
