"""The expansion, the Fourier method and the simulation."""
