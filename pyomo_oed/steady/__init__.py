"""Square systems: reading one, finding its roots, and their exact sensitivities."""
