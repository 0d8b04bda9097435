"""The syntax of Abaqus' input files: cards, shortened words, and files that include others."""

import os
import re
from collections.abc import Generator, Iterable, Iterator
from typing import NamedTuple

from .._errors import InputError
from .abaqus_words import HARMLESS, PARAMETERS, UNREAD
from .references import Deck

Options = dict[str, bytes]


class Card(NamedTuple):
    """A keyword with its parameters and its lines of data.

    The keyword and the parameters' names are in lower case and have no spaces. Those that bear on
    the domain are spelt in full.
    """

    keyword: str
    options: Options
    body: bytes


def _plain(word: bytes) -> str:
    return b"".join(word.split()).decode("latin-1").lower()


def in_full(word: str, known: Iterable[str]) -> str:
    """Give the one of the ``known`` words that ``word`` is short for, or else ``word`` itself.

    Raise InputError if it could be short for several.
    """
    longer = sorted(name for name in known if word and name.startswith(word))
    if len(longer) > 1 and word not in longer:
        listed = " or ".join(name.upper() for name in longer[:4])
        raise InputError(f"Its word {word.upper()} could be short for {listed}. Spell it out.")
    return longer[0] if longer else word


def choice(value: bytes, known: Iterable[str]) -> str:
    """Give a parameter's ``value`` in lower case, and in full if it is one of the ``known``."""
    return in_full(_plain(value), known)


def _keyword(word: str) -> str:
    """Give a keyword in full, if it bears on the domain.

    A word such as ELEM stands for ELEMENT, and not for the longer keywords that begin with that.
    """
    return word if word in HARMLESS else in_full(word, [*PARAMETERS, *UNREAD])


def _continues(line: bytes, body: bytes) -> bool:
    """Say whether a keyword ``line`` goes on in the first line of its ``body``.

    Many writers end the line with a comma although data follow.
    """
    if not line.rstrip().endswith(b","):
        return False
    following = body.partition(b"\n")[0]
    word = _plain(following.partition(b",")[0])
    flags = "generate", "internal", "unsorted"
    return b"=" in following or (len(word) > 2 and any(flag.startswith(word) for flag in flags))


def _card(text: bytes) -> Card:
    """Give the card whose ``text`` follows a star, with its words as they are spelt there."""
    line, _, body = text.partition(b"\n")
    while _continues(line, body):
        more, _, body = body.partition(b"\n")
        line += more
    first, *parts = (p.partition(b"=") for p in re.findall(rb'(?:"[^"]*"|[^,])+', line) or [b""])
    return Card(_plain(first[0]), {_plain(k): value.strip(b' \t"') for k, _, value in parts}, body)


def _pieces(deck: Deck, in_step: bool) -> Generator[Card | bytes, None, bool]:
    """Yield the cards outside steps, and any data that go on with the card before.

    The result says whether the file ends within a step. Steps cannot change the domain, so the
    files that they include are not opened.
    """
    text = re.sub(rb"^[ \t]*\*\*.*\n?", b"", deck.text, flags=re.M)
    data, *texts = re.split(rb"^[ \t]*\*", text, flags=re.M)
    yield data
    for word, options, body in map(_card, texts):
        if in_step:
            in_step = not (word.startswith("ends") and "endstep".startswith(word))
            continue
        keyword = _keyword(word)
        known = PARAMETERS.get(keyword, "").split()
        options = {in_full(name, known): value for name, value in options.items()}
        if in_step := keyword == "step":
            continue
        if keyword != "include":
            yield Card(keyword, options, b"")
        if keyword == "include" and "input" not in options:
            raise InputError("It has an *INCLUDE that names no file. Add INPUT= to that line.")
        if "input" in options and "input" in known:
            in_step = yield from _pieces(deck.included(os.fsdecode(options["input"])), in_step)
        if not in_step:
            yield body
    return in_step


def cards(deck: Deck) -> Iterator[Card]:
    """Yield the cards that define the model, with those of each included file in its place."""
    card, data = None, list[bytes]()
    for piece in _pieces(deck, in_step=False):
        if isinstance(piece, bytes):
            data += [piece] if piece else []
            continue
        if card:
            yield card._replace(body=b"\n".join(data))
        card, data = piece, []
    if card:
        yield card._replace(body=b"\n".join(data))
