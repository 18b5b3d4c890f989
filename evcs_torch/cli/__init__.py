"""The `evcs` command: argument parsing and printing only."""
