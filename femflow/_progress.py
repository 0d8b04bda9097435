"""Progress bars."""

import sys
from typing import Any


def progress_bar(wanted: bool | None, **options: Any) -> Any:
    """A tqdm bar, which by default shows in a terminal or a notebook and nowhere else."""
    from tqdm import tqdm

    if wanted is None:
        wanted = "ipykernel" in sys.modules or (sys.stderr is not None and sys.stderr.isatty())
    return tqdm(disable=not wanted, **options)
