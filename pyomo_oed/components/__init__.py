"""Looking into Pyomo's components: their paths, units and scaling factors, and Pyomo's private attributes."""
