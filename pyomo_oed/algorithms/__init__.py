"""Algorithms that choose weights and whole runs. They see arrays only."""
