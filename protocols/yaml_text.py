"""YAML as users mean it: 1e-3 is a number, `no` and 1:30 are text, and a key may not stand twice."""

import re
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import yaml

from .errors import InputError
from .text import marked_encoding

MAX_BYTES = 128 * 2**20
MAX_NESTING = 32
MAX_VALUES = 20_000_000

_INTEGER = re.compile(r"[-+]?\d+(_\d{3})*$", re.ASCII)
_FLOAT = re.compile(r"[-+]?(\d+(_\d{3})*(\.\d*)?|\.\d+)([eE][-+]?\d+)?$", re.ASCII)
_WORDS = {"": None, "~": None, "null": None, "true": True, "false": False}
_WORDS |= {".nan": float("nan"), ".inf": float("inf"), "-.inf": float("-inf")}
_NO_KEY = object()


def read_text(path: Path) -> str:
    try:
        if (size := path.stat().st_size) > MAX_BYTES:
            raise InputError(f"it has {size:,} bytes, and the limit is {MAX_BYTES:,}. Move long lists to tables.")
        data = path.read_bytes()
        return data.decode(marked_encoding(data) or "utf-8")
    except OSError as error:
        raise InputError(f"it cannot be read: {error.strerror}.") from None
    except UnicodeDecodeError as error:
        # Windows-1252 is a safe guess only for Western text, whose accents stand alone. Comments do not matter.
        if marked_encoding(error.object) or re.search(rb"(?m)^[^#\n]*[\x80-\xff]{2}", error.object):
            raise InputError("it is in an encoding that cannot be told for sure. Save it as UTF-8.") from None
        return error.object.decode("cp1252", "replace")


def _scalar(event: Any) -> Any:
    text = event.value
    if event.style or event.tag == "tag:yaml.org,2002:str":
        return text
    if _INTEGER.match(text) and len(text) < 100:
        return int(text)
    return float(text) if _FLOAT.match(text) else _WORDS.get(text.lower(), text)


@dataclass
class _Open:
    """A list or a mapping that is being read."""

    value: Any
    path: str
    anchor: str | None = None
    key: Any = _NO_KEY
    size: int = 1
    depth: int = 1
    merged: dict = field(default_factory=dict)

    def child_path(self) -> str:
        step = len(self.value) if isinstance(self.value, list) else self.key
        return f"{self.path}.{step}" if self.path else str(step)


def parse(text: str) -> tuple[Any, dict[str, int]]:
    """The document, and the line of each dotted key."""
    try:
        return _build(yaml.parse(text, getattr(yaml, "CSafeLoader", yaml.SafeLoader)))
    except yaml.MarkedYAMLError as error:
        line = error.problem_mark.line if error.problem_mark else 0
        if "nesting" in str(error.problem):  # the scanner looks ahead, and may meet its own limit first
            _check_size(line + 1, MAX_NESTING + 1, 0)
        if "\t" in "".join(text.splitlines()[line : line + 1]):
            raise InputError(f"line {line + 1} has a tab, which YAML does not allow. Use spaces.") from None
        raise InputError(f"line {line + 1} is not valid YAML: {error.problem}. Check its indent and quotes.") from None
    except (yaml.YAMLError, UnicodeError) as error:
        raise InputError(f"it is not YAML text: {str(error).splitlines()[0]}.") from None


def _build(events: Any) -> tuple[Any, dict[str, int]]:
    """From the parser's events with no recursion, so that limits apply before anything large is built."""
    documents = _Open([], "")
    stack, anchors, lines = [documents], {}, {}
    for event in events:
        line = event.start_mark.line + 1
        if isinstance(event, yaml.CollectionStartEvent):
            path = stack[-1].child_path() if len(stack) > 1 else ""
            stack.append(_Open({} if isinstance(event, yaml.MappingStartEvent) else [], path, event.anchor))
            _check_size(line, len(stack) - 1, 0)
            continue
        if isinstance(event, yaml.CollectionEndEvent):
            done = stack.pop()
            whole = done.merged | done.value if done.merged else done.value
            anchor, item = done.anchor, (whole, done.size, done.depth)
        elif isinstance(event, yaml.AliasEvent):
            if event.anchor not in anchors:
                raise InputError(f"line {line}: *{event.anchor} is not defined above. Quote it if it is text.")
            anchor, item = None, anchors[event.anchor]
        elif isinstance(event, yaml.ScalarEvent):
            anchor, item = event.anchor, (_scalar(event), 1, 0)
        else:
            continue
        if anchor:
            anchors[anchor] = item
        parent, (value, size, depth) = stack[-1], item
        parent.size, parent.depth = parent.size + size, max(parent.depth, depth + 1)
        _check_size(line, len(stack) - 1 + depth, parent.size)
        _add(parent, value, line, lines)
    if len(documents.value) > 1:
        raise InputError("it holds several YAML documents. Remove the '---' between them.")
    return (documents.value or [None])[0], lines


def _check_size(line: int, depth: int, size: int) -> None:
    if depth > MAX_NESTING:
        raise InputError(f"line {line} is nested more than {MAX_NESTING} deep. Flatten it.")
    if size > MAX_VALUES:
        raise InputError(f"by line {line} there are more than {MAX_VALUES:,} values. Move long lists to tables.")


def _add(parent: _Open, value: Any, line: int, lines: dict[str, int]) -> None:
    if isinstance(parent.value, list):
        parent.value.append(value)
    elif parent.key is _NO_KEY:
        if isinstance(value, list | dict):
            raise InputError(f"line {line}: a key must be a word. Check the brackets.")
        parent.key = str(value)
        path = parent.child_path()
        if parent.key in parent.value:
            raise InputError(f"duplicate key, on lines {lines[path]} and {line}. Keep one of the two.", path)
        lines[path] = line
    else:
        if parent.key == "<<" and isinstance(value, dict):
            parent.merged |= value
        else:
            parent.value[parent.key] = value
        parent.key = _NO_KEY


class _Dumper(yaml.SafeDumper):
    def ignore_aliases(self, data: Any) -> bool:
        return True

    def represent_list(self, data: Any) -> Any:
        plain = not any(isinstance(item, list | dict) for item in data)
        return self.represent_sequence("tag:yaml.org,2002:seq", data, flow_style=plain)

    def represent_str(self, data: str) -> Any:
        misread = _FLOAT.match(data) or data.lower() in _WORDS or data == "<<"
        return self.represent_scalar("tag:yaml.org,2002:str", data, '"' if misread or not data.isprintable() else None)


_Dumper.add_representer(list, _Dumper.represent_list)
_Dumper.add_representer(str, _Dumper.represent_str)


def dump(document: Any) -> str:
    return yaml.dump(document, Dumper=_Dumper, sort_keys=False, allow_unicode=True, width=110)
