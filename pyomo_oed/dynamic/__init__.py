"""Models that are not discretised: reading one as an initial-value problem, and integrating it."""
