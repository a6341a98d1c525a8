"""A table as LaTeX that needs no package, and in which users' text stays text."""

import re
import unicodedata
from collections.abc import Sequence

_SIGNS = {
    **{sign: f"\\{sign}" for sign in "#$%&_{}"},
    **{"\\": r"\textbackslash{}", "^": r"\textasciicircum{}", "~": r"\textasciitilde{}", "|": r"\textbar{}"},
    **{"<": r"\textless{}", ">": r"\textgreater{}", '"': r"\texttt{\char34}", "`": r"\textasciigrave{}"},
    **{"[": "{[}", "*": "{*}", "-": "-{}"},  # which would join the end of the row before, or the next hyphen
    **{"±": r"$\pm$", "−": "$-$", "×": r"$\times$", "°": r"$^\circ$", "µ": r"$\mu$", "≤": r"$\le$", "≥": r"$\ge$"},
    **{"✓": r"$\surd$", "✗": r"$\times$", "–": "--", "—": "---", "’": "'", "ß": r"\ss{}", "λ": r"$\lambda$"},
    **{"ø": r"\o{}", "Ø": r"\O{}", "æ": r"\ae{}", "Æ": r"\AE{}", "ł": r"\l{}", "Ł": r"\L{}"},
    **{letter: f"$\\{unicodedata.name(letter).split()[-1].lower()}$" for letter in "αβγδεζηθικμνξπρστυφχψω"},
    **{letter: f"$\\{unicodedata.name(letter).split()[-1].title()}$" for letter in "ΓΔΘΞΠΣΦΨΩ"},
}
_ACCENTS = dict(
    zip("\u0300\u0301\u0302\u0303\u0304\u0306\u0307\u0308\u030a\u030b\u030c\u0327", "`'^~=u.\"rHvc", strict=True)
)


def escaped(text: str) -> str:
    """A character for which plain LaTeX has no glyph is written as its code, such as U+4E2D."""
    text = re.sub(r"(?<![^\s\[(])-(?=\d)", "−", unicodedata.normalize("NFC", " ".join(text.split())))
    return "".join(map(_character, text))


def _character(character: str) -> str:
    if character in _SIGNS or " " <= character <= "~":
        return _SIGNS.get(character, character)
    letter, *marks = unicodedata.normalize("NFD", character)
    if letter.isascii() and letter.isalpha() and len(marks) == 1 and marks[0] in _ACCENTS:
        return f"\\{_ACCENTS[marks[0]]}{{{letter}}}"
    return f"U+{ord(character):04X}"


def tabular(header: Sequence[str], rows: Sequence[Sequence[str]], notes: Sequence[str] = ()) -> str:
    """For `\\input` inside a table of the user's. Each of the `notes` is a line below it."""
    head, *body = (" & ".join(map(escaped, row)) + r" \\" for row in (header, *rows))
    below = [rf"\multicolumn{{{len(header)}}}{{l}}{{\footnotesize {escaped(note)}}} \\" for note in notes]
    start = rf"\begin{{tabular}}{{l{'r' * (len(header) - 1)}}}"
    return "\n".join([start, r"\hline", head, r"\hline", *body, r"\hline", *below, r"\end{tabular}", ""])
