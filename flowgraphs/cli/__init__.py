"""The `otfs` command."""
