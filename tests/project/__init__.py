"""The project itself: its layout, manual, installation and demos."""
