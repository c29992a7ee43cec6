"""What trades are worth on each path at later times. See "Exposure" in docs/mathematics.md."""
