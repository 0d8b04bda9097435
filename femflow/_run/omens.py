"""What in a domain foretells that a moving mesh would lock or crawl there."""

from .._density.material import Material
from .._geometry.walls import Walls


def trouble(walls: Walls, material: Material, explosive: bool) -> str | None:
    return None
