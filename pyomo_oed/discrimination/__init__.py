"""Designs that tell models apart: T-optimality, by adaptive discretization in the candidates and in the parameters."""
