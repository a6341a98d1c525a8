"""Names of components and hosts."""

from ...protocols import InputError

MAIN_HOST = "main"


def check_name(name: str) -> str:
    # It becomes part of a file's name.
    if not (name.isascii() and name.replace("-", "_").isidentifier() and len(name) <= 40):
        raise InputError(f"'{name}' cannot be a name. Use up to 40 letters, digits, _ and -, a letter first.")
    return name
