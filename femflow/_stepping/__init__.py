"""What both meshes share in a step: schemes, step control and linear solves."""
