"""The spaces of several rigs as one. Start at `space`."""
