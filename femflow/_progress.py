"""Progress bars."""

import sys
from typing import Any


def progress_bar(wanted: bool | None, **options: Any) -> Any:
    """Give a tqdm bar. If ``wanted`` is None, it shows only in a terminal or a notebook."""
    from tqdm import tqdm

    if wanted is None:
        wanted = "ipykernel" in sys.modules or (sys.stderr is not None and sys.stderr.isatty())
    return tqdm(disable=not wanted, **options)
