"""A lab's files as the user names them: paths, folders, and options for all or for one."""

import os
from collections.abc import Iterable, Iterator, Mapping
from pathlib import Path
from typing import Any, TypeAlias

import numpy as np

from ....components.fitting.recording import Recording, prepare
from ....components.support.tables.cycler import CyclerTest, read_cycler_file
from ....components.support.tables.options import CyclerFile
from ....protocols import InputError
from ....protocols.settings import Kelvin, Soc
from ....protocols.validation import validate
from ...scenario.overrides import plain, put

_Source: TypeAlias = str | os.PathLike[str] | Mapping[str, Any]
TestSources: TypeAlias = _Source | Iterable[_Source]
_TABLES = (".csv", ".tsv", ".txt", ".xlsx", ".mat", ".parquet")


class TestFile(CyclerFile):
    ambient_K: Kelvin | None = None
    """The air's temperature during the test, in place of any column."""
    initial_soc: Soc | None = None
    """The SoC at the first row of a test that is not fitted. By default its voltage tells."""
    current_offset_A: float | None = None
    """What the meter adds to each current that it reads, positive in discharge. By default the tests tell."""


def listed(paths: list[Path]) -> list[Path]:
    """With each folder replaced by the tables in it."""
    found = []
    for path in paths:
        if not path.exists():
            raise InputError(f"there is no file at {path.absolute()}. Check the path.")
        inside = sorted(each for each in path.glob("[!.~]*") if each.suffix.lower() in _TABLES)
        if path.is_dir() and not inside:
            raise InputError(f"{path} holds no file that ends in {', '.join(_TABLES)}. Name the files.")
        found += inside or [path]
    return found


def named_files(given: Any, options: dict[str, Any]) -> Iterator[TestFile]:
    for each in [given] if isinstance(given, str | os.PathLike | Mapping) else given:
        own = plain(each if isinstance(each, Mapping) else {"file": each})
        if not isinstance(own.get("file"), str):
            raise InputError("give each test as a path, or as a mapping with the path under `file`.")
        keys = plain(options)
        for key, value in own.items():
            put(keys, key, value)
        yield from (validate(TestFile, keys | {"file": path}) for path in listed([Path(own["file"]).expanduser()]))


def recordings_of(files: list[TestFile]) -> list[Recording]:
    recordings = prepare([_read(each) for each in files], [each.current_offset_A for each in files])
    for recording, file in zip(recordings, files, strict=True):
        recording.initial_soc = file.initial_soc
    return recordings


def _read(source: TestFile) -> CyclerTest:
    test = read_cycler_file(source)
    if source.ambient_K is not None:
        test = test._replace(ambient_K=np.full(len(test.time_s), source.ambient_K))
    return test
