"""Sensitivities as arrays: how they are held, found by differences, and checked against differences."""
