"""The fixed mesh: densities at nodes that stay still, and mass that flows along the edges."""
