"""femflow against NGSolve, in CPU time to a relative L¹ error."""
