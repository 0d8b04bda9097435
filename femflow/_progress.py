"""Progress bars, and notices that go beside them."""

import math
import sys
from functools import cache
from typing import Any

from ._clock import Clock


def is_watched() -> bool:
    """Say whether the standard error stream goes to a terminal or a notebook."""
    return "ipykernel" in sys.modules or (sys.stderr is not None and sys.stderr.isatty())


def progress_bar(wanted: bool | None, **options: Any) -> Any:
    """Give a tqdm bar. If ``wanted`` is None, it shows only in a terminal or a notebook."""
    from tqdm import tqdm

    return tqdm(disable=not (is_watched() if wanted is None else wanted), **options)


def time_bar(wanted: bool | None, clock: Clock, age: float, last_age: float) -> Any:
    """Give a bar that counts a run's ``age`` up to ``last_age``, and shows the ``clock``'s time."""
    layout = "t = {desc} [{elapsed}]"
    if has_end := last_age < math.inf:
        end = clock.text(last_age, 4)
        layout = "{percentage:3.0f}%|{bar}| t = {desc} of " + end + " [{elapsed}]"
    return _timed_bar()(
        clock,
        disable=not (is_watched() if wanted is None else wanted),
        total=last_age if has_end else None,
        initial=age,
        bar_format=layout,
    )


@cache
def _timed_bar() -> Any:
    """Give the class of ``time_bar``'s bars. It is made on first use, as tqdm is slow to import."""
    from tqdm import tqdm

    class TimedBar(tqdm):
        def __init__(self, clock: Clock, **options: Any) -> None:
            self.clock = clock
            super().__init__(**options)

        @property
        def format_dict(self) -> Any:
            return super().format_dict | {"prefix": self.clock.text(self.n, 4)}

    return TimedBar


def write_line(text: str) -> None:
    """Write a line to the standard error stream, above any progress bar that is showing."""
    from tqdm import tqdm

    tqdm.write(text, file=sys.stderr)
