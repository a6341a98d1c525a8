"""Finds the tables in a MATLAB file: matrices, and structs or workspaces of equally long vectors."""

from collections import Counter
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np

from ....protocols import InputError

WORKSPACE = "workspace"


def matlab_tables(path: Path) -> dict[str, list[tuple[str, np.ndarray]]]:
    """Each table's named columns, by the MATLAB expression that gives it."""
    import scipy.io

    try:
        loaded = scipy.io.loadmat(path, simplify_cells=True)
    except Exception as error:  # scipy lets errors of every kind through
        raise InputError(f"{path.name} is not a readable MATLAB file ({error}). Save it again with -v7.") from None
    tables = dict(_tables({name: value for name, value in loaded.items() if not name.startswith("__")}, ""))
    if not tables:
        raise InputError(
            f"{path.name} holds no matrix and no struct of vectors. Only MATLAB can open its own `table` objects, "
            "so export one with writetable."
        )
    return tables


def _tables(value: Any, name: str) -> Iterator[tuple[str, list[tuple[str, np.ndarray]]]]:
    if isinstance(value, dict):
        vectors = {key: vector for key, item in value.items() if (vector := _vector(item)) is not None}
        if vectors:
            lengths = Counter(map(len, vectors.values()))
            length = max(lengths, key=lambda each: each * lengths[each])
            yield name or WORKSPACE, [(key, vector) for key, vector in vectors.items() if len(vector) == length]
        for key in (key for key in value if key not in vectors):
            yield from _tables(value[key], f"{name}.{key}" if name else key)
    elif isinstance(value, list):
        for place, item in enumerate(value, 1):
            yield from _tables(item, f"{name}({place})")
    elif isinstance(value, np.ndarray) and value.ndim == 2 and value.size and value.dtype.kind in "iuf":
        # Simulink writes a row for each signal.
        yield name, [("", column) for column in (value if value.shape[1] > 2 * value.shape[0] else value.T)]


def _vector(value: Any) -> np.ndarray | None:
    if not isinstance(value, np.ndarray) or value.ndim != 1 or len(value) < 2:
        return None
    if value.dtype.kind in "iuf":
        return value
    is_text = value.dtype.kind in "OU" and all(isinstance(item, str) for item in value)
    return np.array([item.strip() for item in value], object) if is_text else None
