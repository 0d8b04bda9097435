"""Files that other files refer to. They are sought from the referring file's folder."""

from collections import Counter
from dataclasses import dataclass, field
from pathlib import Path

from .._errors import InputError
from .stream import contents

MAX_DEPTH = 20  # files that include one another, in a chain
MAX_REPEATS = 200  # times that one file may be included, so that a few cannot multiply without end


def beside(name: str, *referrers: Path) -> Path:
    """Give the file that ``name`` stands for, from the folder of the first referrer that has it.

    The working folder plays no part. A name may have Windows' backslashes.
    """
    folders = [place.parent for path in referrers for place in (path.absolute(), path.resolve())]
    for folder in folders:
        for spelling in (name, name.replace("\\", "/")):
            if (folder / spelling).is_file():
                return folder / spelling
    raise InputError(
        f"It refers to the file {name[:200]!r}, which is not in {folders[0]}. Put that file there."
    )


@dataclass(frozen=True)
class Deck:
    """The ``text`` of a solver's input file, which may include others.

    ``chain`` has its path, and then those of the files through which it was included. ``uses``
    counts how often each file has been included so far.
    """

    text: bytes
    chain: tuple[Path, ...]
    uses: Counter[Path] = field(default_factory=Counter)

    def included(self, name: str) -> "Deck":
        """Give the file that this one includes by ``name``.

        It is sought beside this file, and then beside the outermost one, where a solver would run.
        """
        try:
            path = beside(name, self.chain[0], self.chain[-1])
        except InputError as error:
            raise InputError(f"An INCLUDE in {self.chain[0].name} fails. {error}") from None
        route = " → ".join(file.name for file in (*reversed(self.chain), path))
        if any(path.samefile(file) for file in self.chain):
            raise InputError(f"Its INCLUDE lines form a cycle: {route}. Remove one of them.")
        if len(self.chain) > MAX_DEPTH:
            raise InputError(
                f"Its INCLUDE lines are nested deeper than the limit of {MAX_DEPTH}: {route}. "
                "Export it as one flat input file."
            )
        self.uses[path.resolve()] += 1
        if self.uses[path.resolve()] > MAX_REPEATS:
            raise InputError(
                f"Its INCLUDE lines take in {path.name} more than {MAX_REPEATS} times, which is "
                "the limit. Export it as one flat input file."
            )
        return Deck(contents(path, may_be_empty=True), (path, *self.chain), self.uses)
