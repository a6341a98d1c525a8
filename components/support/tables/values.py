"""What one cell of a table looks like. The patterns suit both Python and pyarrow."""

import functools
import re

from .units import parse_unit

MISSING = ("", "nan", "na", "n/a", "#n/a", "n/e", "null", "none", "-", "--", "---", "?", "unavailable", "unknown")

_SPACES = "'’ \u00a0\u202f"
_NUMBER = (
    rf"[-+−–]?\s?(?:\d+(?:[.,]\d*)?|[.,]\d+|\d{{1,3}}(?:[.,{_SPACES}]\d{{2,3}})*[.,{_SPACES}]\d{{3}}(?:[.,]\d*)?)"
    r"(?:[eE][-+]?\d+)?"
)
CLOCK = (
    r"(?P<h>\d+):(?P<m>\d\d)(?::(?P<s>\d\d))?(?:[.,:](?P<fraction>\d+))?"
    "[ \u00a0\u202f]?"
    r"(?:(?P<half>[AaPp])\.?[Mm]\.?|Uhr)?"
)
DURATION = rf"(?:(?P<days>\d+)(?:\s?d(?:ays?)?,?\s*|[.-]))?{CLOCK}"
ZONE = r"\s?\(?(?:(?:UTC|GMT)?(?P<offset>[-+]\d\d?(?::?\d\d)?)|(?P<utc>Z|UTC)|GMT|BST|[A-Z]{1,3}[SDE][TZ])?\)?"
_DAY = (
    r"(?:[A-Za-z]{2,9}[.,]? )?(?:\d{1,4}[-./年]\s?\d{1,2}[-./月]\s?\d{1,4}日?"
    r"|\d{1,4}[-./ ]*[A-Za-z]{3,9}[-./ ,]*\d{2,4}"
    r"|[A-Za-z]{3,9}\.? \d{1,2},? \d{4})"
)
COMPACT_STAMP = r"(\d{4})(\d\d)(\d\d)[T:_ ]?(\d\d):?(\d\d):?(\d\d)?"
UNIT_AFTER = "[0-9](?P<unit>%|[ \u00a0\u202f][^0-9]+)$"
INTERVAL_MARK = r"\s+(?:-|–|to|bis)\s+"

_KINDS = {
    "number": re.compile(_NUMBER),
    "clock": re.compile(DURATION),
    "date": re.compile(
        rf"(?:(?:{_DAY}|\d\d?/\d\d?(?= +\d+:))(?:[T,_ ]+(?:{CLOCK}|\d\d))?|{COMPACT_STAMP}(?:\.\d+)?){ZONE}"
    ),
}
_DIGITS_ALIKE = str.maketrans("012345678", "9" * 9)
_SPREADSHEET_ERROR = re.compile(r"#(?:[A-Z/]+9?[!?]|N/A|NV|##+)")


def kind_of(cell: str) -> str:
    """`number`, `date`, `clock`, `interval`, `text`, `empty`, or `error` for a spreadsheet's #DIV/0! and the like."""
    return "text" if len(cell) > 80 else _kind_of_form(cell.translate(_DIGITS_ALIKE))


@functools.lru_cache(maxsize=4096)
def _kind_of_form(form: str) -> str:
    if _SPREADSHEET_ERROR.fullmatch(form):
        return "error"
    if form.lower() in MISSING:
        return "empty"
    halves = re.split(rf"{INTERVAL_MARK}|(?<=^9:99)-(?=9+:99$)|(?<=^99:99)-(?=9+:99$)", form)
    if len(halves) == 2 and all(_kind_of_form(half) in ("date", "clock") for half in halves):
        return "interval"
    plain = form.removesuffix(unit_after(form)).rstrip()
    return next((kind for kind, pattern in _KINDS.items() if pattern.fullmatch(plain)), "text")


def unit_after(cell: str) -> str:
    """The unit in a cell such as `1.5 kW` or `70%`, or else nothing."""
    found = re.search(UNIT_AFTER, cell)
    return found["unit"].strip() if found and parse_unit(found["unit"]) else ""


VALUE_KINDS = ("number", "date", "clock", "interval")


def is_value(cell: str) -> bool:
    return kind_of(cell) in VALUE_KINDS
