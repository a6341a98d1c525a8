"""Names of components and hosts."""

import re

from ...protocols import InputError

MAIN_HOST = "main"
LOOPS = "loops"  # the key in a scenario, and the folder in a run


def key_in_loop(key: str) -> str:
    """A dotted key without its leading `loops.NAME`, if it has that."""
    return key.split(".", 2)[-1] if key.startswith(f"{LOOPS}.") else key


def without_indices(name: str) -> str:
    """What the copies of a component, or their links, have in common: `agent.3.others[1]` becomes `agent.others`."""
    return re.sub(r"\.\d+\b|\[\d+\]", "", name)


def check_name(name: str) -> str:
    # It becomes part of a file's name.
    if not (name.isascii() and name.replace("-", "_").isidentifier() and len(name) <= 40):
        raise InputError(f"'{name}' cannot be a name. Use up to 40 letters, digits, _ and -, a letter first.")
    return name
