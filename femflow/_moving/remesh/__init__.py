"""New meshes, for when a flow map has deformed its mesh too far."""
