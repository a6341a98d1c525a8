"""Gives an instance its own copy of the libraries that an FMU carries beside its main one.

A loader takes a library that it has loaded already for any other of the same name, wherever that lies. So the copies
get new names, and so does every mention of them. A new name is as long as the old one, so nothing in a binary moves.
"""

import itertools
import re
import string
from pathlib import Path

_PREFIXES = itertools.cycle(itertools.product(string.ascii_uppercase + string.digits, repeat=3))


def rename_companions(folder: Path, library: str, companions: list[str]) -> None:
    """`library` and `companions` are paths in `folder`, where the FMU is unpacked."""
    names = {Path(each).name.encode() for each in companions}
    renamed = {name: "".join(next(_PREFIXES)).encode() + name[3:] for name in names}
    mention = re.compile(b"(%b)(?=\0)" % b"|".join(map(re.escape, names)))
    for each in (library, *companions):
        path = folder / each
        code = mention.sub(lambda found: renamed[found[1]], path.read_bytes())
        path.write_bytes(code)  # the old name stays too, for an FMU that puts a path together as it runs
        if each != library:
            path.with_name(renamed[path.name.encode()].decode()).write_bytes(code)
