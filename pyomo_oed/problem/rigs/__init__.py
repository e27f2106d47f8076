"""A problem with a JointModel: each rig's ordinary experiments, and their union. Start at `setup`."""
