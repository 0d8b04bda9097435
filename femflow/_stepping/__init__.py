"""Time stepping: schemes, step control, Newton, linear solves and contact with walls."""
