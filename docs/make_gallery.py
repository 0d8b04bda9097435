"""`make gallery`: run the demos and the paper's figures, and put small pictures in docs/img."""

import shutil
from importlib import import_module
from pathlib import Path

from PIL import Image

import femflow as ff

PICTURES = {  # the picture of each demo
    "barenblatt_2d": "barenblatt_2d_m2",
    **{
        name: name
        for name in [
            "convergence_1d",
            "barenblatt_1d",
            "waiting_time",
            "one_well",
            "double_well",
            "linear_fokker_planck",
            "aggregation_1d",
            "keller_segel_1d",
            "barenblatt_box",
            "partial_ring",
            "off_centre",
            "aggregation_2d",
            "four_bumps",
            "keller_segel_2d",
            "lake",
            "tumour",
            "dead_core",
            "drops",
            "aquifer",
            "micrograph",
            "scratch_assay",
            "dish",
            "pore",
            "coast",
            "spots",
            "sorting",
            "mixed_boundaries",
            "flow_3d",
            "own_energy",
            "blow_up_sweep",
            "collapse",
        ]
    },
}


def draw(demo):
    package = "demos" if Path(f"demos/{demo}.py").exists() else "benchmarks.paper"
    import_module(f"{package}.{demo}").main("out")
    picture = Image.open(f"out/{PICTURES[demo]}.png").convert("RGB")
    picture.thumbnail((840, 630), Image.Resampling.LANCZOS)
    picture.quantize(64, dither=Image.Dither.NONE).save(f"docs/img/{demo}.png", optimize=True)


if __name__ == "__main__":
    Path("docs/img").mkdir(exist_ok=True)
    for failure in filter(None, ff.sweep(draw, [{"demo": demo} for demo in PICTURES])):
        raise failure
    shutil.copy("out/lake.gif", "docs/img")
