"""Which output an input's `from` names."""

from collections.abc import Iterable

from ...protocols import InputError
from ...protocols.errors import suggest
from .part import Part
from .source import Source


class Addresses:
    """A name is looked for in the reader's own loop first, and then in the whole scenario."""

    def __init__(self, parts: Iterable[Part]) -> None:
        self._outputs = {f"{part.name}.{port}": (part, port) for part in parts for port in part.outputs}

    def find(self, source: Source, reader: Part) -> tuple[Part, str]:
        if source.source is None:
            raise InputError(f"this input is not wired. Give the output that it reads. {self._hint('', reader)}")
        if found := self._outputs.get(reader.sibling(source.source)) or self._outputs.get(source.source):
            return found
        raise InputError(f"there is no output '{source.source}'. {self._hint(source.source, reader)}")

    def _hint(self, given: str, reader: Part) -> str:
        return suggest(given, (address.removeprefix(reader.sibling("")) for address in self._outputs))
