"""The full model by Monte Carlo: the judge of the fast engines, and the pricer of path-dependent payoffs."""
