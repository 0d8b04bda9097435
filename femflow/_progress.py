"""Progress bars, and notices that go beside them."""

import sys
from typing import Any


def is_watched() -> bool:
    """Say whether the standard error stream goes to a terminal or a notebook."""
    return "ipykernel" in sys.modules or (sys.stderr is not None and sys.stderr.isatty())


def progress_bar(wanted: bool | None, **options: Any) -> Any:
    """Give a tqdm bar. If ``wanted`` is None, it shows only in a terminal or a notebook."""
    from tqdm import tqdm

    return tqdm(disable=not (is_watched() if wanted is None else wanted), **options)


def write_line(text: str) -> None:
    """Write a line to the standard error stream, above any progress bar that is showing."""
    from tqdm import tqdm

    tqdm.write(text, file=sys.stderr)
