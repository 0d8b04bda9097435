"""Meshes and their geometry: simplices, searching, meshing and walls."""
