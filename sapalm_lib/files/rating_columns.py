"""Which columns of a table of ratings are the two ids and the value."""

import re
from collections.abc import Hashable, Sequence

from sapalm_lib.files.labels import names_ids, names_things
from sapalm_lib.files.source import Source

_VALUE = re.compile(r"ratings?|value|score|stars", re.IGNORECASE)
_RECORD_NUMBER = re.compile(
    r"((row|record|rating|review|event|interaction)[ _.]?)?(id|no|nr|number)|"
    r"row|index|idx|unnamed: 0",
    re.IGNORECASE,
)
_MOMENT = re.compile(r"time[ _]?stamp|date([ _]?time)?", re.IGNORECASE)


def positions(
    source: Source, names: list[Hashable], columns: Sequence[str | int] | None
) -> list[int]:
    """Of the two ids and the value, among columns with these names."""
    if columns is None:
        return _default_positions(source, names)
    known: dict[Hashable, int] = {j: j for j in range(len(names))}
    known.update({name: j for j, name in enumerate(names)})
    for name in columns:
        if name not in known:
            raise source.error(f"columns names {name!r}, which is not in {names}.")
    return [known[name] for name in columns]


def _default_positions(source: Source, names: list[Hashable]) -> list[int]:
    first = next((j for j, name in enumerate(names) if name != ""), 0)  # after any row numbers
    if first > 1 and len(names) < first + 3:  # then that is the value, and the ids have no names
        first -= 2
    if len(names) < first + 3:
        raise source.error(
            f"it has {len(names) - first} columns, and ratings need two ids and a value. If its "
            "cells were not split, pass sep."
        )
    words = [str(name) for name in names[first:]]
    if len(words) > 3 and numbers_records(words[0]) and _names_a_side(words[2]):
        first += 1
        del words[0]
    _check_value(source, names, words)
    return [first, first + 1, first + 2]


def numbers_records(name: Hashable) -> bool:
    """Whether it is such as id, review_id or index."""
    return bool(_RECORD_NUMBER.fullmatch(str(name)))


def _names_a_side(name: str) -> bool:
    return names_ids(name) or names_things(name)


def _check_value(source: Source, names: list[Hashable], words: list[str]) -> None:
    """Refuse a third of these names that is no value, or that another is more like."""
    third = words[2]
    like_values = [word for word in words if _VALUE.fullmatch(word)]
    if like_values and third not in like_values:
        raise source.error(
            f"its third column is {third!r}, not {like_values[0]!r}. Name the two ids and "
            f"the value from {names}, as in columns=['user', 'item', {like_values[0]!r}]."
        )
    is_singular_thing = names_things(third) and not third.endswith("s")  # "items" is a count
    if names_ids(third) or is_singular_thing or _MOMENT.fullmatch(third):
        raise source.error(
            f"its column {third!r} would be the value, and is not named like one. Say which "
            f"columns are the ids and the value, from {names}, as in "
            "columns=['user', 'item', 'count']."
        )
