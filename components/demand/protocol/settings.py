"""The keys of `demand.protocol`."""

from collections.abc import Iterator, Mapping
from typing import TYPE_CHECKING, Annotated, Any, Self

from pydantic import AfterValidator, BeforeValidator, Field, model_validator

from ....protocols import InputError, Settings
from ....protocols.settings import tagged
from .wording import Step, read_step

MAX_STEPS = 10_000  # the summary holds a row for each

StepText = Annotated[str, Field(max_length=200), AfterValidator(lambda text: read_step(text).text)]


def _as_section(given: Any) -> Any:
    return {"steps": [given] if isinstance(given, str) else given} if isinstance(given, str | list | tuple) else given


class Repeated(Settings):
    steps: list[StepText] = Field(min_length=1)
    """Steps that are repeated within the protocol."""
    repeat: int = Field(default=1, ge=1)
    """How many times they are taken."""


if TYPE_CHECKING:
    Entry = str | Repeated
else:
    Entry = tagged(
        {"step": StepText, "repeated": Annotated[Repeated, BeforeValidator(_as_section)]},
        lambda given: "repeated" if isinstance(given, Mapping | list | tuple | Repeated) else "step",
    )


class Protocol(Settings):
    steps: list[Entry] = Field(min_length=1)
    """The steps, such as `Charge at 1C until 4.1 V`, `Hold at 4.1 V until C/50` or `Rest for 10 minutes`. Amperes,
    volts and C-rates are one cell's, and watts are the pack's. An entry may have its own `steps` and `repeat`."""
    repeat: int = Field(default=1, ge=1)
    """How many times the whole list is taken. Each time is one cycle."""

    @model_validator(mode="after")
    def _check(self) -> Self:
        count = self.repeat * sum(1 if isinstance(each, str) else each.repeat * len(each.steps) for each in self.steps)
        if count > MAX_STEPS:
            raise InputError(f"it has {count:,} steps in all, and the most is {MAX_STEPS:,}. Repeat it less often.")
        return self

    def written(self) -> Iterator[tuple[str, Step]]:
        """Each step as it is written, with its key."""
        for index, entry in enumerate(self.steps):
            if isinstance(entry, str):
                yield f"steps.{index}", read_step(entry)
            else:
                yield from ((f"steps.{index}.steps.{at}", read_step(text)) for at, text in enumerate(entry.steps))

    def cycle(self) -> list[Step]:
        """The steps of one cycle, in the order in which they are taken."""
        texts = ([entry] if isinstance(entry, str) else entry.steps * entry.repeat for entry in self.steps)
        return [read_step(text) for each in texts for text in each]


ProtocolChoice = Annotated[Protocol, BeforeValidator(_as_section)]
