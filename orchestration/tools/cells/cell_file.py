"""Writing a fitted cell as a commented file."""

import textwrap
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from ....components.fitting.fit import Fit
from ....protocols import InputError, yaml_text
from ...results.stored.writing import write_bytes
from .report import error_rows

_WIDTH = 118
_MEANINGS = {
    "capacity_Ah": "The charge from SoC 1, the fullest point of the tests, to SoC 0.",
    "ocv_V": "The open-circuit voltage at each SoC.",
    "resistance_ohm": "The resistance that answers a current at once. Any rows under `values` are the temperatures.",
    "rc_pairs": "Resistances whose voltage builds up and fades with a time constant.",
    "hysteresis": "How far a rested cell lies from the OCV, and the change of SoC that takes it to the other side.",
    "heat_capacity_J_per_K": "The cell as one lump, and its path to the air as it was mounted in the tests.",
    "limits": "What the tests reached. Charging is negative. Replace these with the maker's limits.",
    "valid": "The range that the tests covered. Beyond it the cell is a guess.",
}


def check_target(path: Path) -> None:
    """Refuse a path at which a cell file would replace something else."""
    if path.suffix.lower() not in (".yaml", ".yml"):
        raise InputError(f"{path} is no name for a cell file. End it in .yaml.")
    if path.exists() and "\nocv_V:" not in "\n" + yaml_text.read_text(path):
        raise InputError(f"{path} is there already, and is no cell file. Choose another name.")


def write(path: Path, fit: Fit) -> Path:
    check_target(path)
    data = "".join(f"{line}\n" for line in _lines(fit)).encode()
    path.parent.mkdir(parents=True, exist_ok=True)
    if path.exists() and (earlier := path.read_bytes()) != data:
        write_bytes(path.with_name(f"{path.name}.old"), earlier)
    write_bytes(path, data)
    return path


def _comment(text: str) -> list[str]:
    shown = "".join(char if char.isprintable() else "?" for char in text)  # a file's name must not end the comment
    return textwrap.wrap(shown, _WIDTH, initial_indent="# ", subsequent_indent="# ")


def _lines(fit: Fit) -> Iterator[str]:
    yield from _comment("A cell for `pack.cell`, made by `packloop fit`. These are its RMS errors on each test:")
    for name, role, volts, kelvin, *_ in error_rows(fit.trials):
        yield from _comment(f"  {name} ({role}): {volts}" + (f", {kelvin}" if kelvin else ""))
    for key, value in fit.keys.items():
        if key in _MEANINGS:
            yield from ["", *_comment(_MEANINGS[key])]
        for topic in (key, "temperature") if key == "resistance_ohm" else (key,):
            if topic in fit.assumed:
                yield from _comment(f"ASSUMED: {fit.assumed[topic]}")
        yield from _block(f"{key}:", value, "")


def _block(head: str, value: Any, indent: str) -> Iterator[str]:
    """A value as YAML, with each list of numbers on wrapped lines of its own."""
    if isinstance(value, dict):
        yield indent + head
        for key, item in value.items():
            yield from _block(f"{key}:", item, indent + "  ")
    elif isinstance(value, list) and value and isinstance(value[0], list | dict):
        yield indent + head
        for item in value:
            if isinstance(item, list):
                yield from _block("-", item, indent + "  ")
            else:
                first, *others = (line for key, v in item.items() for line in _block(f"{key}:", v, indent + "    "))
                yield from (f"{indent}  - {first.lstrip()}", *others)
    else:
        # A lone value is written as a list of one, without the brackets.
        flowing = yaml_text.dump(value).strip() if isinstance(value, list) else yaml_text.dump([value]).strip()[1:-1]
        yield from textwrap.wrap(
            " ".join(f"{head} {flowing}".split()),
            _WIDTH,
            initial_indent=indent,
            subsequent_indent=indent + "    ",
            break_on_hyphens=False,
        )
