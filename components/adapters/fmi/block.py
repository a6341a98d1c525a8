"""Sets or reads many of an FMU's variables at once, with one call for each type and instance."""

import ctypes
from collections.abc import Sequence

import numpy as np

from .instances import Instances
from .model import Variable

_FMI2_DTYPES = {"Real": np.float64, "Integer": np.int32, "Boolean": np.int32}


class Block:
    """Variables that are set or read together. `values` has each one's instances side by side, as floats."""

    def __init__(self, instances: Instances, variables: Sequence[Variable], verb: str) -> None:
        """`verb` is Set for a block that is written, and Get for one that is read."""
        self._make, count, version = instances.make, instances.count, instances.model.version
        starts = np.cumsum([0, *(variable.width for variable in variables)])
        self._rows = np.zeros((starts[-1], count))
        self.values = self._rows.reshape(-1)
        self._groups = []
        for kind in dict.fromkeys(variable.type for variable in variables):
            members = [index for index, variable in enumerate(variables) if variable.type == kind]
            rows = np.concatenate([np.arange(starts[index], starts[index + 1]) for index in members])
            dtype = _FMI2_DTYPES[kind] if version == 2 else np.dtype(kind.lower().replace("boolean", "bool"))
            buffer = np.zeros((count, len(rows)), dtype)
            references = (ctypes.c_uint32 * len(members))(*(variables[index].reference for index in members))
            head = references, ctypes.c_size_t(len(members))
            tail = (ctypes.c_size_t(len(rows)),) if version == 3 else ()  # FMI 3 also takes the number of values
            pointers = [ctypes.c_void_p(row.ctypes.data) for row in buffer]
            calls = instances.calls(verb + kind, lambda j: (*head, pointers[j], *tail))  # noqa: B023 (called at once)
            place = slice(None) if len(rows) == starts[-1] else rows
            self._groups.append((kind, place, buffer.T, calls))

    def write(self) -> None:
        for kind, place, buffer, calls in self._groups:
            values = self._rows[place]
            if buffer.dtype.kind != "f":
                values = values != 0 if kind == "Boolean" else values.round()
            buffer[:] = values
            self._make(calls)

    def read(self) -> None:
        for _, place, buffer, calls in self._groups:
            self._make(calls)
            self._rows[place] = buffer
