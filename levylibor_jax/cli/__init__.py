"""The `levylibor` command."""
