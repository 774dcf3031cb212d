"""Any text as LaTeX that pdflatex compiles without further packages."""

import itertools
import re
import unicodedata
import warnings

_SPECIAL = {
    **{letter: f"\\{letter}" for letter in "&%$#_{}"},
    **{letter: f"{{{letter}}}" for letter in "[]*"},
    "\\": r"\textbackslash{}",
    "~": r"\textasciitilde{}",
    "^": r"\textasciicircum{}",
    "<": r"\textless{}",
    ">": r"\textgreater{}",
    "|": r"\textbar{}",
}
_SIGNS = {
    "≤": "leq", "≥": "geq", "≠": "neq", "≈": "approx", "≡": "equiv", "\u223c": "sim", "≪": "ll",
    "≫": "gg", "∝": "propto", "±": "pm", "∓": "mp", "\u00d7": "times", "÷": "div", "·": "cdot",
    "⋅": "cdot", "∞": "infty", "√": "surd", "∑": "sum", "∏": "prod", "∫": "int", "∂": "partial",
    "∇": "nabla", "∆": "Delta", "∈": "in", "→": "rightarrow", "←": "leftarrow", "↑": "uparrow",
    "↓": "downarrow", "↔": "leftrightarrow", "⇒": "Rightarrow", "\u2032": "prime", "\u2113": "ell",
}  # fmt: skip
_AS_THEY_ARE = "ßæÆøØœŒłŁ\u0131¡¿°§£€©®†‡•…\u2013\u2014\u2018\u2019“”\u00a0"
"""Beyond ASCII and accents, LaTeX's default font has these."""
_ACCENTS = dict(
    zip(
        "\u0300\u0301\u0302\u0303\u0304\u0306\u0307\u0308\u030a\u030b\u030c\u0323\u0327",
        "`'^~=u.\"rHvdc",
        strict=True,
    )
)
_GREEK = re.compile(r"GREEK (SMALL|CAPITAL) LETTER (?:FINAL )?(\w+)")
_OWN_CAPITALS = {
    "GAMMA",
    "DELTA",
    "THETA",
    "LAMDA",
    "XI",
    "PI",
    "SIGMA",
    "UPSILON",
    "PHI",
    "PSI",
    "OMEGA",
}
"""The other Greek capitals look like Latin ones."""


def latex_text(text: str) -> str:
    """Escape a text. A script that only XeLaTeX and LuaLaTeX can set gives a warning."""
    letters, parts = unicodedata.normalize("NFC", text), []
    for known, own in itertools.groupby(letters, lambda letter: _letter(letter) is not None):
        run = "".join(own)
        if known:
            parts += [_letter(letter) or "" for letter in run]
        else:
            warnings.warn(
                f"pdflatex has no letters for '{run}', and will print their code points. Use "
                "XeLaTeX or LuaLaTeX with a font that has them.",
                stacklevel=2,
            )
            codes = " ".join(f"U+{ord(letter):04X}" for letter in run)
            parts.append(f"\\ifdefined\\Umathcode{{{run}}}\\else{{({codes})}}\\fi{{}}")
    return "".join(parts)


def _letter(letter: str) -> str | None:
    if letter.isascii() or letter in _AS_THEY_ARE:
        return _SPECIAL.get(letter, letter)
    if letter in _SIGNS or letter == "\u2212":
        return f"$\\{_SIGNS[letter]}$" if letter in _SIGNS else "$-$"
    if greek := _GREEK.fullmatch(unicodedata.name(letter, "")):
        small, name = greek[1] == "SMALL", greek[2].replace("LAMDA", "LAMBDA")
        if (small and name != "OMICRON" and "\u03b1" <= letter <= "ω") or greek[2] in _OWN_CAPITALS:
            return f"$\\{name.lower() if small else name.capitalize()}$"
        if "\u0391" <= letter <= "ω":
            return "o" if small else {"ETA": "H", "RHO": "P", "CHI": "X"}.get(name, name[0])
    base, *marks = list(unicodedata.normalize("NFD", letter))
    if base.isascii() and len(marks) == 1 and marks[0] in _ACCENTS:
        return f"\\{_ACCENTS[marks[0]]}{{{base}}}"
    plain = unicodedata.normalize("NFKC", letter).replace("\u2044", "/")
    inner = [_letter(each) for each in plain] if plain != letter else [None]
    if None in inner:
        return None
    shift = re.match("<(super|sub)>", unicodedata.decomposition(letter))
    text = "".join(filter(None, inner))
    return f"\\text{shift[1]}script{{{text}}}" if shift else text
