"""Means over seeds and differences from a baseline, with 95 % intervals. A run that gives no number is counted."""

import json
import math
from collections.abc import Iterable, Mapping, Sequence
from statistics import fmean, stdev
from typing import TYPE_CHECKING, Any, NamedTuple, TypeAlias

from ...protocols import InputError
from ...protocols.errors import suggest
from .measures import ENDED_WELL, MEASURES, is_never
from .variants import Labels, Row, Variant, flattened, labelled, variants_of

if TYPE_CHECKING:
    import pandas as pd

Baseline: TypeAlias = Mapping[str, Any] | str
_CONFIDENCE = 0.95
_ABSENT = object()


class Mean(NamedTuple):
    """Of one measure over a variant's seeds. The last three count the runs that are not among its `runs`."""

    variant: str
    measure: str
    mean: float
    std: float
    low: float
    high: float
    runs: int
    failed: int
    never: int
    unmeasured: int


class Paired(NamedTuple):
    """One measure of a variant less that of its baseline, seed by seed. Those after `seeds` say why `pairs` is less."""

    variant: str
    measure: str
    difference: float
    low: float
    high: float
    pairs: int
    baseline: str
    seeds: int
    failed: int  # either run was cut short
    never: int  # what is measured never happened in the variant's run
    baseline_never: int  # or in the baseline's. A seed may count in both
    unmeasured: int  # either run is missing, or has no such measure


def interval(values: Sequence[float]) -> tuple[float, float, float]:
    """The mean, and the ends of its interval by Student's t. One value gives no interval."""
    from scipy.special import stdtrit

    if len(values) < 2:
        return values[0] if values else math.nan, math.nan, math.nan
    mean, count = fmean(values), len(values)
    reach = float(stdtrit(count - 1, (1 + _CONFIDENCE) / 2)) * stdev(values) / math.sqrt(count)
    return mean, mean - reach, mean + reach


def _kind(row: Row | None, measure: str) -> str:
    if row is not None and row["status"] not in ENDED_WELL:
        return "failed"
    if row is not None and is_never(row, measure):
        return "never"
    return "unmeasured" if row is None or row.get(measure) is None or not math.isfinite(row[measure]) else "known"


def mean_of(variant: Variant, measure: str) -> Mean:
    kinds = [_kind(row, measure) for row in variant.rows]
    values = [row[measure] for row, kind in zip(variant.rows, kinds, strict=True) if kind == "known"]
    (mean, low, high), std = interval(values), stdev(values) if len(values) > 1 else math.nan
    return Mean(
        variant.name, measure, mean, std, low, high, *map(kinds.count, ("known", "failed", "never", "unmeasured"))
    )


def _paired(variant: Variant, baseline: Variant, measure: str) -> Paired:
    ours, theirs = ({row["seed"]: row for row in each.rows} for each in (variant, baseline))
    kinds = {seed: (_kind(ours.get(seed), measure), _kind(theirs.get(seed), measure)) for seed in ours | theirs}
    differences = [ours[seed][measure] - theirs[seed][measure] for seed in kinds if set(kinds[seed]) == {"known"}]
    ended = [pair for pair in kinds.values() if "failed" not in pair]
    return Paired(
        variant.name,
        measure,
        *interval(differences),
        pairs=len(differences),
        baseline=baseline.name,
        seeds=len(kinds),
        failed=len(kinds) - len(ended),
        never=sum(own == "never" for own, _ in ended),
        baseline_never=sum(other == "never" for _, other in ended),
        unmeasured=sum("unmeasured" in pair and "never" not in pair for pair in ended),
    )


def chosen_measures(variants: list[Variant], names: Iterable[str] | None = None) -> list[str]:
    """These, checked, or else every measure that some run has."""
    if names is None:
        rows = [row for variant in variants for row in variant.rows]
        return [key for key in MEASURES if any(row.get(key) is not None or is_never(row, key) for row in rows)]
    names = [names] if isinstance(names, str) else list(dict.fromkeys(names))
    if unknown := [name for name in names if name not in MEASURES]:
        raise InputError(f"there is no measure called '{unknown[0]}'. {suggest(unknown[0], MEASURES)}")
    return names


def paired_differences(variants: list[Variant], baseline: Baseline, measures: list[str]) -> list[Paired]:
    """For every variant that is no baseline itself."""
    baselines = _baselines(variants, baseline)
    others = [variant for variant in variants if not any(variant is each for each in baselines)]
    if not others:
        raise InputError("every variant matches it, so none is left to compare. Name a key that is swept.", "baseline")
    named = () if isinstance(baseline, str) else baseline
    pairs = [(variant, _counterpart(variant, baselines, named)) for variant in others]
    return [_paired(variant, other, measure) for variant, other in pairs for measure in measures]


def _baselines(variants: list[Variant], baseline: Baseline) -> list[Variant]:
    if isinstance(baseline, str):
        found = [variant for variant in variants if variant.name == baseline]
    else:
        found = [each for each in variants if all(_value(each, key) == _as_stored(baseline[key]) for key in baseline)]
    if not found:
        wanted = baseline if isinstance(baseline, str) else ", ".join(f"{k}={v}" for k, v in baseline.items())
        names = [", ".join(f"{k}={v}" for k, v in each.keys.items()) or each.name for each in variants[:12]]
        raise InputError(f"no variant is {wanted}. Choose from: {'; '.join(names)}.", "baseline")
    return found


def _as_stored(value: Any) -> Any:
    return json.loads(json.dumps(value, default=lambda each: each.tolist() if hasattr(each, "tolist") else str(each)))


def _value(variant: Variant, key: str) -> Any:
    """A key that is not swept may still tell two runs or two sweeps apart."""
    if key in variant.keys:
        return _as_stored(variant.keys[key])
    for run in variant.runs(1):
        own = [flattened(each.scenario).get(key, _ABSENT) for each in (run, *run.loops.values())]
        # A section at the top of a scenario is stored in each of its loops.
        return own[1] if run.loops and all(value == own[1] != _ABSENT for value in own[1:]) else own[0]
    return _ABSENT


def _counterpart(variant: Variant, baselines: list[Variant], named: Iterable[str]) -> Variant:
    """Where other keys are swept too, the baseline that has the same values for those."""
    if isinstance(named, tuple):  # by its name, so there is but one
        return baselines[0]
    rest = {key: value for key, value in variant.keys.items() if key not in named}
    alike = [each for each in baselines if all(each.keys.get(key, value) == value for key, value in rest.items())]
    alike = [each for each in alike if each.sweep == variant.sweep] or alike
    if len(alike) > 1:
        cure = "Add a key that tells them apart, or give the name of one"
        raise InputError(f"both '{alike[0].name}' and '{alike[1].name}' match it. {cure}.", "baseline")
    return alike[0] if alike else Variant("(not run yet)", {}, [])


def as_frame(found: list[Paired]) -> "pd.DataFrame":
    import pandas as pd

    return pd.DataFrame(found, columns=list(Paired._fields))


def against(rows: list[Row], baseline: Baseline, labels: Labels | None = None) -> "pd.DataFrame":
    """What `Sweep.against` returns, from a sweep's rows."""
    variants = labelled(variants_of(rows), labels)
    return as_frame(paired_differences(variants, baseline, chosen_measures(variants)))
