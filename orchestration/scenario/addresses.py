"""Which outputs an input's `from` names."""

from collections import defaultdict
from collections.abc import Iterable
from typing import NamedTuple

from ...protocols import InputError
from ...protocols.errors import suggest
from .neighbours import neighbours_of
from .part import Part
from .source import Source


class Output(NamedTuple):
    part: Part
    port: str


class Addresses:
    """A name is looked for in the reader's own loop first, and then in the whole scenario.

    `agent.vote` stands for the output of every copy of `agent`, and `*.plant.measurement` for that of every loop.
    """

    def __init__(self, parts: Iterable[Part]) -> None:
        self._outputs: dict[str, list[Output]] = defaultdict(list)
        self._of_copies: dict[str, list[Output]] = {}
        for output in (Output(part, port) for part in parts for port in part.outputs):
            part, address = output.part, f"{output.part.section_name}.{output.port}"
            self._outputs[part.sibling(address)].append(output)
            if part.loop:
                self._outputs[f"*.{address}"].append(output)
            if part.count:
                self._of_copies[f"{part.name}.{output.port}"] = [output]

    def one(self, source: Source, reader: Part) -> Output:
        """Where there are as many copies of the reader as of the writer, each reads the one with its own index."""
        found = self._named(source, reader)
        if len(found) not in (1, reader.count) or source.neighbours is not None:
            raise InputError(
                f"'{source.source}' gives several messages, and this input takes one. Name one, as in "
                f"{found[0].part.name}.{found[0].port}, or give the input a type such as list[Plan]."
            )
        return found[reader.index % len(found)]

    def several(self, source: Source, reader: Part) -> list[Output]:
        found = self._named(source, reader)
        if source.neighbours is None:
            return found
        if len(found) != reader.count:
            raise InputError(f"only a component with `count: {len(found)}` has neighbours among these.", "neighbours")
        return [found[index] for index in neighbours_of(reader.index, reader.count, source)]

    def _named(self, source: Source, reader: Part) -> list[Output]:
        if source.source is None:
            raise InputError(f"this input is not wired. Give the output that it reads. {self._hint('', reader)}")
        for address in (reader.sibling(source.source), source.source):
            if found := self._outputs.get(address) or self._of_copies.get(address):
                return found
        raise InputError(f"there is no output '{source.source}'. {self._hint(source.source, reader)}")

    def _hint(self, given: str, reader: Part) -> str:
        return suggest(given, (address.removeprefix(reader.sibling("")) for address in self._outputs))
