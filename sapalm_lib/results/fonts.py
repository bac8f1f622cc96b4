"""Installed fonts for the scripts that matplotlib's own lack, such as Chinese and Japanese."""

import contextlib
import functools
from collections.abc import Iterable


def families_for(labels: Iterable[str]) -> list[str]:
    """The style's font families, and then others until every character has one."""
    from matplotlib import font_manager, rcParams

    families: list[str] = list(rcParams["font.family"])
    usual = font_manager.findfont(font_manager.FontProperties())
    lacking = {ord(character) for character in "".join(labels)} - _characters(usual)
    for name, path in _installed() if lacking else []:
        if found := lacking & _characters(path):
            families.append(name)
            lacking -= found
        if not lacking:
            break
    return families


@functools.cache
def _installed() -> list[tuple[str, str]]:
    """The name and the file of each upright one, also if it is newer than matplotlib's list."""
    from matplotlib import font_manager

    manager = font_manager.fontManager
    for path in set(font_manager.findSystemFonts()) - {font.fname for font in manager.ttflist}:
        with contextlib.suppress(OSError, RuntimeError, NotImplementedError):  # as for a bitmap
            manager.addfont(path)
    fonts = [font for font in manager.ttflist if font.style == "normal"]
    files = {font.name: font.fname for font in fonts if not font.name.startswith("Last Resort")}
    return sorted(files.items(), key=lambda font: ("Sans" not in font[0], font[0]))


@functools.lru_cache(maxsize=8)
def _characters(path: str) -> frozenset[int]:
    from matplotlib import font_manager

    try:
        return frozenset(font_manager.get_font(path).get_charmap())
    except (OSError, RuntimeError):  # it has been removed, or is damaged
        return frozenset()
