"""The terms of the equation, as the user states them. They know nothing of either solver."""
