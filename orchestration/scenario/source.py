"""The keys of one input: the output that it reads, and what the link does to its samples."""

from typing import Annotated, Any, Literal, Self

from pydantic import BeforeValidator, Field, NonNegativeInt, model_validator

from ...protocols import InputError, Settings
from ...protocols.clock import to_ns
from ...protocols.links import Faults
from ...protocols.settings import Delay, Ordered


class Loss(Settings):
    rate: float = Field(default=0.0, ge=0, le=1)
    """The share of the samples that are lost. If there is no other key, write only this number as `loss`."""
    burst: float | None = Field(default=None, ge=1, le=1e9)
    """The mean number of samples that are lost in a row. Without it, each sample is lost independently."""

    @model_validator(mode="after")
    def _check_burst(self) -> Self:
        if self.burst and self.rate > self.burst / (self.burst + 1):
            cure = f"Give at least {self.rate / (1 - self.rate):.4g}" if self.rate < 1 else "Leave it out"
            raise InputError(f"bursts as short as this cannot lose {100 * self.rate:g} % in all. {cure}.", "burst")
        return self


def _spelled_out(loss: Any) -> Any:
    return {"rate": loss} if isinstance(loss, int | float | str) else loss


def _layout(given: Any) -> Any:
    is_lists = isinstance(given, list) and all(isinstance(each, list) for each in given)
    if is_lists and all(type(index) is int and index >= 0 for each in given for index in each):
        return given
    if given in ("ring", "line", "grid", None):
        return given
    raise InputError("give ring, line or grid, or a list of indices for each copy, as in [[1], [0, 2], [1]].")


class Source(Settings):
    source: str | None = Field(default=None, alias="from")
    """The output to read, as COMPONENT.PORT. If the link needs no other key, write only this text. A built-in link
    needs none. An input that takes a list reads every copy of a component, or with *.COMPONENT.PORT every loop."""
    neighbours: Annotated[
        Literal["ring", "line", "grid"] | list[list[NonNegativeInt]] | None, BeforeValidator(_layout)
    ] = None
    """For a list in a component with a `count`, which copies each one reads: those beside it in a ring, a line or a
    grid, or a list of indices for each copy."""
    columns: int | None = Field(default=None, ge=1)
    """The width of a grid, which is filled row by row. By default the grid is as square as it can be."""
    delay_s: Delay | None = None
    """The link's delay. By default it is the `delay_s` of the component that sends."""
    jitter_s: Delay = 0.0
    """Each sample comes later than the delay by a random time, which is spread evenly from 0 to this."""
    loss: Annotated[Loss, BeforeValidator(_spelled_out)] = Field(default_factory=Loss)
    """The samples that are lost at random."""
    outages_s: list[Annotated[tuple[Delay, Delay], Ordered]] = Field(default=[], max_length=1000)
    """The times in which every sample that is sent is lost, each as [start, end]."""

    @model_validator(mode="after")
    def _check_columns(self) -> Self:
        if self.columns and self.neighbours != "grid":
            raise InputError("only a grid has these. Set `neighbours` to grid, or remove this.", "columns")
        return self

    @property
    def can_lose(self) -> bool:
        return bool(self.loss.rate or self.outages_s)

    def faults(self, seed: int, stream: str) -> Faults | None:
        """None for a perfect link."""
        if not (self.jitter_s or self.can_lose):
            return None
        outages_ns = tuple((to_ns(start_s), to_ns(end_s)) for start_s, end_s in self.outages_s)
        return Faults(to_ns(self.jitter_s), self.loss.rate, self.loss.burst or 0.0, outages_ns, seed, stream)
