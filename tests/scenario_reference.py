"""Writes the tables of docs/scenario.md from the settings: python tests/scenario_reference.py"""

import ast
import inspect
import itertools
import json
import typing
from pathlib import Path

from packloop.components.model.pack.curves import CurveFile, Points, Polynomial
from packloop.components.model.pack.per_cell import CellColumn, Normal, Spaced, Uniform
from packloop.components.support.tables.options import TableOptions
from packloop.orchestration.scenario.settings import ScenarioSettings
from packloop.orchestration.scenario.slot import Slot
from packloop.protocols import Settings

PAGE = Path(__file__).parent.parent / "docs/scenario.md"
MARK = "<!-- tests/scenario_reference.py writes the rest of this page from the settings. -->\n"
# Described once, and not wherever they are used.
SHARED = {
    "Any component's section": [Slot],
    "A per-cell value": [Uniform, Normal, Spaced, CellColumn],
    "A curve over SoC": [Polynomial, Points, CurveFile],
    "Any table file": [TableOptions],
}
INTRODUCTIONS = {
    "Any component's section": "`demand`, `plant`, `controller`, `planner`, `record` and each added component also "
    "take these keys. [Your own components](how-to/components.md) and [FMUs](how-to/fmi.md) show them in use.",
    "A per-cell value": "Write one number, a list with a number for each cell, or a mapping with one of `uniform`, "
    "`normal`, `spaced` or `file`, as in `initial_soc: {uniform: [0.70, 0.75]}`.",
    "A curve over SoC": "Write one number, or a mapping with either `polynomial`, `soc` and `values`, or `file`, "
    "as in `ocv_V: {soc: [0, 0.5, 1], values: [3.0, 3.7, 4.2]}`.",
    "Any table file": "These keys go beside any `file` or `path` that names a table. "
    "[Your own data](how-to/data.md#how-any-table-is-read) says how tables are read.",
}


def descriptions(model):
    found = {}
    for kind in reversed([kind for kind in model.__mro__ if issubclass(kind, Settings)]):
        for field, text in itertools.pairwise(ast.parse(inspect.getsource(kind)).body[0].body):
            if isinstance(field, ast.AnnAssign) and isinstance(text, ast.Expr):
                found[field.target.id] = " ".join(text.value.value.split())
    return found


def within(annotation):
    yield annotation
    for argument in typing.get_args(annotation):
        yield from within(argument)


def meaning(text, choices, models):
    if any(f"`{word}`" not in text for word in choices):
        text += f" Choose from {', '.join(f'`{word}`' for word in choices)}."
    text += " It takes [a per-cell value](#a-per-cell-value)." * (Uniform in models)
    return text + " It takes [a curve](#a-curve-over-soc)." * (Points in models)


def default(field, text):
    if field.is_required():
        return "required"
    if field.default_factory or field.default in (None, "", [], {}) or "By default" in text:
        return ""
    return f"`{json.dumps(field.default).strip(chr(34))}`"


def rows(model, prefix, seen, later):
    for name, field in model.model_fields.items():
        if any(
            model is not base and issubclass(model, base) and name in base.model_fields for base in (Slot, TableOptions)
        ):
            continue
        if name == "kind" and not field.is_required():
            continue
        key, parts = prefix + (field.alias or name), list(within(field.annotation))
        words = [word for part in parts if typing.get_origin(part) is typing.Literal for word in typing.get_args(part)]
        models = [part for part in parts if isinstance(part, type) and issubclass(part, Settings)]
        kinds = {
            each.model_fields["kind"].default: each
            for each in models
            if isinstance(getattr(each.model_fields.get("kind"), "default", 0), str)
        }
        choices = list(kinds) or (words if len(words) > 1 else [])
        text = meaning(descriptions(model)[name], choices, models)
        yield f"| `{key}` | {default(field, text)} | {text} |".replace("`|`", "`\\|`")
        for each in (each for each in models if each not in seen):
            seen.add(each)
            step = (
                "[]"
                if typing.get_origin(field.annotation) is list
                else ".NAME"
                if typing.get_origin(field.annotation) is dict
                else ""
            )
            if each in kinds.values():
                later.append((f"`{key}` of kind `{each.model_fields['kind'].default}`", [each]))
            elif model is ScenarioSettings:
                later.append((f"`{key}{step}`", [each]))
            else:
                yield from rows(each, f"{key}{step}.", seen, later)


def reference():
    seen, text = {model for models in SHARED.values() for model in models}, ""

    def add(title, models):
        nonlocal text
        later = []
        lines = [line for model in models for line in rows(model, "", seen, later)]
        table = "\n".join(["| Key | Default | Meaning |", "|---|---|---|", *lines]) if lines else models[0].__doc__
        text += "\n" + "\n\n".join(filter(None, (f"## {title}", INTRODUCTIONS.get(title), table))) + "\n"
        for each in later:
            add(*each)

    for each in (("The top level", [ScenarioSettings]), *SHARED.items()):
        add(*each)
    return text


if __name__ == "__main__":
    PAGE.write_text(PAGE.read_text("utf-8").split(MARK)[0] + MARK + reference(), "utf-8")
