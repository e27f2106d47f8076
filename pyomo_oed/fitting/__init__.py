"""Estimating a model's parameters from measurements, and judging the fit."""
