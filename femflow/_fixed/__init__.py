"""The fixed mesh: P1 densities, and mass that flows along the edges."""
