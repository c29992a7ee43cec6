"""The engines that simulate: two evolvers, and what is read off their paths."""
