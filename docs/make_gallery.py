"""`make gallery`: run the demos and the tutorials, and put small pictures of them in docs/img.

To remake only some, name them: `python -m docs.make_gallery lake tutorial`.
"""

import re
import shutil
import sys
from importlib import import_module
from pathlib import Path

from PIL import Image, ImageOps

import femflow as ff

DOCS = Path(__file__).parent
SCRIPTS = {  # the module of each script that the gallery shows, by its name
    name: f"{folder.replace('/', '.')}.{name}"
    for folder, name in re.findall(
        r"\(\.\./([\w/]+)/(\w+)\.py\): ", (DOCS / "gallery.md").read_text("utf-8")
    )
}
RENAMED = {"barenblatt_2d": "barenblatt_2d_m2"}  # the picture of a script that makes several


def python_in(page):
    return "\n".join(re.findall(r"```python\n(.*?)```", page.read_text("utf-8"), re.S))


def pictures_of(page):
    """The names of the pictures that a page shows, and that its own code draws."""
    shown = re.findall(r"\(img/(\w+)\.png\)", page.read_text("utf-8"))
    return [name for name in shown if f'"out/{name}.png"' in python_in(page)]


def shrink(drawn, name):
    picture = Image.open(f"out/{drawn}.png").convert("RGB")
    picture = ImageOps.expand(picture.crop(ImageOps.invert(picture).getbbox()), 12, "white")
    picture.thumbnail((840, 630), Image.Resampling.LANCZOS)
    # This method keeps the colours that only the colour bar has.
    few_colours = picture.quantize(256, Image.Quantize.MAXCOVERAGE, dither=Image.Dither.NONE)
    few_colours.save(DOCS / f"img/{name}.png", optimize=True)


def draw(name):
    """Run the script or the page of this name, and keep its pictures."""
    if name in SCRIPTS:
        import_module(SCRIPTS[name]).main("out")
        shrink(RENAMED.get(name, name), name)
        if name == "lake":
            shutil.copy("out/lake.gif", DOCS / "img")
    else:
        exec(python_in(page := DOCS / f"{name}.md"), {"__name__": "__main__"})
        for picture in pictures_of(page):
            shrink(picture, picture)


if __name__ == "__main__":
    names = sys.argv[1:] or [
        *SCRIPTS,
        *(page.stem for page in DOCS.glob("*.md") if pictures_of(page)),
    ]
    for failure in filter(None, ff.sweep(draw, [{"name": name} for name in names])):
        raise failure
