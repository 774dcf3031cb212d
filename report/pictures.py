"""Figures as files and as inline SVG."""

import io
import re
import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import cache
from pathlib import Path
from typing import TYPE_CHECKING

from ..scenarios.results import folder
from ..scenarios.results.style import Sheet, drawing_on

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_IN_A_PAGE = Sheet(width=4.4, detached=True)
"""Small enough that the text can still be read at a phone's width."""
_NO_DATES = {"svg": {"Date": None, "Creator": None}, "pdf": {"CreationDate": None}}
"""So that the same figure gives the same file."""


@contextmanager
def _any_script() -> Iterator[None]:
    """A name may be in a script that Matplotlib's font lacks. In a page the browser supplies it."""
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing|Matplotlib currently does not support")
        yield


def save(figure: "Figure", path: Path, dots_per_inch: int = 110) -> None:
    """Write a figure atomically, in the format that its name ends in, and close it."""
    kind = path.suffix[1:].lower()
    _find_fonts(figure, path)
    with _any_script():
        buffer = io.BytesIO()
        figure.savefig(buffer, format=kind, dpi=dots_per_inch, metadata=_NO_DATES.get(kind))
    if figure.canvas.manager is not None:
        from matplotlib import pyplot

        pyplot.close(figure)
    folder.write(path, buffer.getvalue())


def _find_fonts(figure: "Figure", path: Path) -> None:
    """Give a text that its font cannot show an installed font that can, or else warn."""
    from matplotlib import font_manager
    from matplotlib.text import Text

    lacking = set()
    for text in figure.findobj(Text):
        letters = {c for c in text.get_text() if not c.isascii() and c.isprintable()}
        own = font_manager.findfont(text.get_fontproperties()) if letters else ""
        letters = {c for c in letters if ord(c) not in _letters_of(own)}
        for font in font_manager.fontManager.ttflist if letters else ():
            shown = {c for c in letters if ord(c) in _letters_of(font.fname)}
            if shown and "last resort" not in font.name.lower():  # that font draws the boxes
                text.set_fontfamily([*text.get_fontfamily(), font.name])
                letters -= shown
        lacking |= letters
    if lacking:
        warnings.warn(
            f"{path.name} shows boxes for {''.join(sorted(lacking))}, since no font that "
            "Matplotlib knows has them. Install one, such as Noto Sans CJK, and clear Matplotlib's "
            "font cache.",
            stacklevel=3,
        )


@cache
def _letters_of(file: str) -> frozenset[int]:
    from matplotlib import font_manager

    try:
        return frozenset(font_manager.get_font(file).get_charmap())
    except (OSError, RuntimeError):
        return frozenset()


def inline(draw: Callable[[], "Figure"]) -> str:
    """A figure as SVG for a page, in which each policy's marks carry its class."""
    settings = {"svg.fonttype": "none", "svg.hashsalt": "epiloop", "font.size": 10.5}
    with drawing_on(_IN_A_PAGE, settings), _any_script():
        metadata = _NO_DATES["svg"] | {"Format": None, "Type": None}
        draw().savefig(buffer := io.StringIO(), format="svg", metadata=metadata)
    svg = buffer.getvalue()
    svg = svg[svg.index("<svg") :]
    svg = re.sub(r"<style.*?</style>", "", svg, flags=re.DOTALL)
    svg = re.sub(r' id="(policy-\d+)"', r' class="\1"', svg)
    svg = re.sub(r'<g id="\w+_\d+"', "<g", svg)
    return re.sub(r' d="[^"<>]*"', lambda path: re.sub(r"(\.\d\d)\d+|\s*\n", r"\1 ", path[0]), svg)
