"""The `ntkstop` command."""
