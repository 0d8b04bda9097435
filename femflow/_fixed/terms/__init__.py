"""The part that each kind of term has in the fixed mesh's equation, and in its Jacobian."""
