"""Tests of `femflow/_density`: fronts, tracers and the transfer between meshes."""
