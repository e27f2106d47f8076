"""Design criteria. They see arrays only, never a process model."""
