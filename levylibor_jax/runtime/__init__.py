"""How work is compiled and scheduled on a CPU or a GPU. Threads, transfers and tests for tracing are here alone."""
