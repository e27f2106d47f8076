"""Designs on a finite space: a call's options as the algorithms' arrays, and their failures in the user's terms."""
