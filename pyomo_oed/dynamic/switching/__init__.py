"""The times and the surfaces at which differential equations switch."""
