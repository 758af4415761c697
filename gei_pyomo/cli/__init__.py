"""The `gei` command."""
