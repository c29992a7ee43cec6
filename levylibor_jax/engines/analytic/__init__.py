"""The engines that need no paths: the paper's expansion, Fourier, and replication."""
