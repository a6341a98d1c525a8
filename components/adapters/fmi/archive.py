"""An FMU as a zip file: what is checked before any of it is unpacked."""

import zipfile
import zlib
from pathlib import Path, PureWindowsPath

from ....protocols import InputError

DESCRIPTION = "modelDescription.xml"
MAX_UNPACKED_BYTES = 4 * 2**30
_MAX_DESCRIPTION_BYTES = 200 * 2**20
_MAX_FILES = 100_000
# Code and tables shrink some tenfold. Beyond the first size, a far higher ratio is a zip bomb.
_ANY_RATIO_UP_TO_BYTES, _MAX_RATIO = 200 * 2**20, 200


def checked_names(path: Path) -> list[str]:
    """The names of the files in a zip that is whole, of a sane size, and stays inside its own folder."""
    try:
        with zipfile.ZipFile(path) as archive:
            _check_entries(path, archive.infolist())
            if damaged := archive.testzip():
                raise zipfile.BadZipFile(f"{damaged} fails its checksum")
            return [name.replace("\\", "/") for name in archive.namelist()]
    except InputError:
        raise
    except (zipfile.BadZipFile, zlib.error, EOFError, RuntimeError, OSError, ValueError) as error:
        raise InputError(
            f"{path.name} is not a readable zip file, as an FMU must be ({error}). Copy or export it again."
        ) from None


def _check_entries(path: Path, entries: list[zipfile.ZipInfo]) -> None:
    for entry in entries:
        place = PureWindowsPath(entry.filename)  # knows both kinds of slash, and drives
        if place.anchor or ".." in place.parts:
            raise InputError(
                f"{path.name} holds '{entry.filename}', which would be unpacked outside its folder. Do not trust it."
            )
    size = sum(entry.file_size for entry in entries)
    most = min(max(_ANY_RATIO_UP_TO_BYTES, _MAX_RATIO * path.stat().st_size), MAX_UNPACKED_BYTES)
    if size > most or len(entries) > _MAX_FILES:
        raise InputError(
            f"{path.name} is too large: it unpacks to {size / 2**20:,.0f} MiB in {len(entries):,} files, and the "
            f"limit for it is {most / 2**20:,.0f} MiB in {_MAX_FILES:,} files. Keep large data outside the FMU."
        )
    description = next((entry for entry in entries if entry.filename == DESCRIPTION), None)
    if description is None:
        raise InputError(f"{path.name} has no {DESCRIPTION} at its top, so it is not an FMU. Export it again.")
    if description.file_size > _MAX_DESCRIPTION_BYTES:
        raise InputError(f"{path.name} has too large a {DESCRIPTION}. Export it without its internal variables.")


def unpack(path: Path, folder: Path) -> None:
    """Unpack a file that `checked_names` has passed."""
    with zipfile.ZipFile(path) as archive:
        for entry in archive.infolist():
            entry.filename = entry.filename.replace("\\", "/")  # as some exporters on Windows write them
            target = Path(archive.extract(entry, folder))
            if entry.external_attr >> 16 & 0o100:  # an FMU may start a program that it carries
                target.chmod(0o755)
