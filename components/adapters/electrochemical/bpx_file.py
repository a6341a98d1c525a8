"""A BPX file as PyBaMM's parameters, and what of it the model leaves out."""

import copy
import json
from pathlib import Path
from typing import Any

from ....protocols import InputError, yaml_text
from ....protocols.errors import require_extra

SIDES = ("Negative", "Positive")


def read_bpx(path: Path) -> dict[str, Any]:
    """The document, once BPX's own parser has accepted it."""
    require_extra("pybamm", "A BPX file", "bpx")
    import bpx

    text = yaml_text.read_text(path)
    try:
        document = json.loads(text)
        bpx.parse_bpx_obj(copy.deepcopy(document))
    except Exception as error:  # BPX raises many kinds
        raise InputError(f"{path.name} is not a valid BPX file: {str(error)[:400]}") from None
    parts = document["Parameterisation"]
    electrodes = [parts.get(f"{side} electrode") or {} for side in SIDES]
    for electrode in electrodes:
        if "OCP [V]" in electrode:
            electrode.setdefault("Entropic change coefficient [V.K-1]", 0.0)  # optional in BPX, but PyBaMM needs it
    if any("lithiation" in name for part in (*electrodes, parts.get("User-defined") or {}) for name in part):
        # PyBaMM would look for this state on the plain OCP, which may be a placeholder. The scenario sets it anyway.
        ((document.get("State") or {}).get("Initial conditions") or {}).pop("Initial state-of-charge", None)
    return document


def unconvertible(path: Path, document: dict[str, Any], error: Exception) -> InputError:
    parts = document["Parameterisation"]
    lacking = [name for name in ("Cell", "Electrolyte", "Separator") if not parts.get(name)]
    why = f"It has no {' and no '.join(lacking)} section. " if lacking else ""
    return InputError(
        f"{path.name} is a valid BPX file, but PyBaMM cannot convert it. {why}Use a file with all the parameters of "
        f"the DFN model, and a reference temperature. PyBaMM says: {type(error).__name__}: {str(error)[:300]}"
    )


def unused(document: dict[str, Any], model: Any) -> list[str]:
    """A warning for each part of the file that would change the cell, and that this PyBaMM model does not read."""
    found = []
    own = [name for name in document["Parameterisation"].get("User-defined") or {} if name != "description"]
    used = {each.name for each in model.parameters} if own else ()
    if own := [name for name in own if name not in used and "lithiation OCP" not in name]:
        found.append(f"PyBaMM's model does not use the BPX file's user-defined {', '.join(map(repr, own))}")
    if any(((document.get("State") or {}).get("Degradation") or {}).values()):
        found.append("PyBaMM does not use the BPX file's Degradation, so the cells start as new")
    return found
