"""An input of type `list[Message]` gathers several links, whose own ports are named `port[0]`, `port[1]` and so on."""

import typing
from collections.abc import Iterable, Mapping
from typing import Any

from .component import Inputs


def gathers(kind: Any) -> bool:
    return typing.get_origin(kind) is list


def message_type(kind: Any) -> Any:
    """The type of each message on an input of this type."""
    return typing.get_args(kind)[0] if gathers(kind) else kind


def type_on(port: str, inputs: Mapping[str, Any]) -> Any:
    """The type of the messages of the link that ends at this port, or None if any will do."""
    return message_type(inputs.get(port) or inputs.get(port.partition("[")[0]))


class Gathering:
    """Puts the messages of a component's gathered links into lists, with their ages and stamps."""

    def __init__(self, inputs: Mapping[str, Any], linked: Iterable[str]) -> None:
        """`linked` has the port of each link, with those of one list in their order."""
        self.lists: dict[str, list[str]] = {port: [] for port, kind in inputs.items() if gathers(kind)}
        for port in linked:
            self.lists.get(port.partition("[")[0], []).append(port)

    def gather(self, inputs: Inputs) -> Inputs:
        by_port: dict[str, Any]
        for by_port in (inputs, inputs.age_s, inputs.stamp_ns):
            for name, ports in self.lists.items():
                by_port[name] = [by_port.pop(port) for port in ports]
        return inputs
