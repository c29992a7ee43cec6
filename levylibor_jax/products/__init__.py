"""What is paid and when; no pricing."""
