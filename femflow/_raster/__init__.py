"""Data in pixels, and what the cells of a mesh make of them."""

from .raster import Raster

__all__ = ["Raster"]
