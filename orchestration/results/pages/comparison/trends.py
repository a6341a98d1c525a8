"""A measure against a swept key, and one measure against another. Each point is a mean over the seeds."""

import json
from typing import Any

import numpy as np

from .....protocols import Array, InputError
from .....protocols.errors import suggest
from ...measures import MEASURES
from ...statistics import Mean, mean_of
from ...variants import Variant
from ..drawing.chart import COLOURS, Axis, Chart, Estimates, Trace

_HEADLINES = ("band_excess_s", "loss_Wh", "balanced_at_s", "unmet_Wh", "peak_cut_W", "lowest_soh")
_MOST_IN_A_PAGE, _MOST_SERIES, _MOST_TOLD = 4, 28, 4
_WIDE = 30  # numbers that span a larger factor than this are spaced evenly


def swept_keys(variants: list[Variant]) -> list[str]:
    keys = dict.fromkeys(key for variant in variants for key in variant.keys)
    return [key for key in keys if len({_text(variant.keys.get(key)) for variant in variants}) > 1]


def trend_chart(variants: list[Variant], measure: str, against: str | None) -> Chart:
    """`against` is a swept key or another measure. With None, the variants stand side by side."""
    keys = swept_keys(variants)
    if against is not None and against not in (*keys, *MEASURES):
        raise InputError(f"'{against}' is neither a swept key nor a measure. {suggest(against, [*keys, *MEASURES])}")
    means = [mean_of(variant, measure) for variant in variants]
    if against in MEASURES:
        others = [mean_of(variant, against) for variant in variants]
        x_axis, (x, x_error), series = _axis(against), _values(others), [variant.name for variant in variants]
    else:
        others, (x_axis, x) = [], _key_axis(variants, against)
        x_error, series = np.full(len(x), np.nan), [_rest(variant, against) for variant in variants]
    (y, y_error), names = _values(means), list(dict.fromkeys(series))
    traces: list[Trace] = []
    for n, name in enumerate(names[:_MOST_SERIES]):
        own = sorted((place for place, each in enumerate(series) if each == name), key=lambda place: x[place])
        aside = 0.3 * ((n + 0.5) / len(names) - 0.5) * bool(x_axis.names)  # so that the bars do not hide each other
        is_joined = against in keys and _are_numbers([variants[place].keys.get(against) for place in own])
        shape, colour = divmod(n, len(COLOURS))
        points = x[own] + aside, y[own], x_error[own], y_error[own]
        traces.append(Estimates(name, *points, COLOURS[colour], joined=is_joined, shape=shape))
    note = _note(means + others) + f" Only the first {_MOST_SERIES} are drawn." * (len(names) > _MOST_SERIES)
    title = MEASURES[measure].title + (f" against {_lowered(x_axis.title)}" if against else "")
    return Chart(f"{measure}-{against or 'variant'}", title, _axis(measure), traces, note.strip(), x_axis)


def trend_charts(variants: list[Variant], measures: list[str] | None) -> list[Chart]:
    """For a sweep's page: the chosen measures, or the headline ones that differ, against each key and each other."""
    if not (keys := swept_keys(variants)):
        return []
    measures = measures or [key for key in _HEADLINES if _differs(variants, key)][:_MOST_IN_A_PAGE]
    pairs = [(measure, key) for key in keys[:_MOST_IN_A_PAGE] for measure in measures]
    return [trend_chart(variants, *pair) for pair in pairs + [tuple(measures[:2])] * (len(measures) > 1)]  # pyright: ignore


def _differs(variants: list[Variant], measure: str) -> bool:
    known = [found.mean for variant in variants if (found := mean_of(variant, measure)).runs]
    return len(known) > 1 and max(known) - min(known) > 1e-6 * max(1e-3, *map(abs, known))


def _axis(measure: str) -> Axis:
    return Axis(MEASURES[measure].title, MEASURES[measure].unit)


def _lowered(title: str) -> str:
    return title[0].lower() + title[1:] if title.split()[0][1:].islower() else title


def _values(means: list[Mean]) -> tuple[Array, Array]:
    return np.array([each.mean for each in means]), np.array([each.high - each.mean for each in means])


def _text(value: Any) -> str:
    return value if isinstance(value, str) else json.dumps(value)


def _are_numbers(values: list[Any]) -> bool:
    return all(type(value) in (int, float) for value in values)


def _key_axis(variants: list[Variant], key: str | None) -> tuple[Axis, Array]:
    """With each variant's place on it."""
    values = [variant.name if key is None else variant.keys.get(key) for variant in variants]
    if _are_numbers(values) and not max(values) > _WIDE * min(values) > 0:  # pyright: ignore
        return Axis(key or ""), np.array(values, float)
    names = list(dict.fromkeys(map(_text, sorted(values) if _are_numbers(values) else values)))  # pyright: ignore
    axis = Axis(key or "", span=(-0.5, len(names) - 0.5), names=tuple(names))
    return axis, np.array([names.index(_text(value)) for value in values], float)


def _rest(variant: Variant, key: str | None) -> str:
    """What the variants of one series share."""
    shared = [f"{name}={_text(value)}" for name, value in variant.keys.items() if key and name != key]
    return ", ".join(shared) or "mean over the seeds"


def _note(means: list[Mean]) -> str:
    """With the runs that no point covers."""
    told = []
    for each in means:
        counts = {"failed": each.failed, "never": each.never, "not measured": each.unmeasured}
        if reasons := " and ".join(f"{count} {reason}" for reason, count in counts.items() if count):
            told.append(f"{each.variant}, {reasons} of {each.runs + sum(counts.values())}")
    told = list(dict.fromkeys(told))
    more = f"; and runs of {len(told) - _MOST_TOLD} more" * (len(told) > _MOST_TOLD)
    bars = "Bars are 95 % intervals of the mean over the seeds." * any(each.runs > 1 for each in means)
    return bars + (f" Left out: {'; '.join(told[:_MOST_TOLD])}{more}." if told else "")
