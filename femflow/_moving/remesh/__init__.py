"""New meshes for a flow map that has worn its own out."""
