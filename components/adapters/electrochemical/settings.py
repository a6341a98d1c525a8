"""The plant's `pybamm` key."""

from typing import Annotated, Any, Literal, Self

from pydantic import BeforeValidator, Field, model_validator

from ....protocols import InputError, Settings
from ....protocols.settings import DataFile


class PybammCell(Settings):
    parameters: str | None = None
    """The name of one of PyBaMM's parameter sets, such as Chen2020."""
    file: DataFile | None = None
    """A BPX file with the cell's parameters. Give either this or `parameters`."""
    model: Literal["SPM", "SPMe", "DFN"] = "SPMe"
    """`SPM` is the single-particle model, `SPMe` adds the electrolyte to it, and `DFN` is the slower
    Doyle-Fuller-Newman model."""
    values: dict[str, float] = Field(default_factory=dict)
    """Parameters to change or to add, under PyBaMM's names."""

    @model_validator(mode="after")
    def _check(self) -> Self:
        if (self.parameters is None) == (self.file is None):
            raise InputError("give either `parameters`, such as Chen2020, or a BPX `file`.")
        return self


def _spelt_out(given: Any) -> Any:
    if not isinstance(given, str):
        return given
    return {"file" if set(given) & set("./\\") else "parameters": given}


class PybammKeys(Settings):
    pybamm: Annotated[PybammCell | None, BeforeValidator(_spelt_out)] = None
    """Simulate each cell with PyBaMM. A parameter set's name or a BPX file is enough. `pack.cell` is then derived
    from the same parameters."""
