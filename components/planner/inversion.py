"""Ensemble Kalman inversion on any function."""

import contextlib
import functools
import logging
import warnings
from collections.abc import Callable, Mapping
from typing import Any, Literal

import numpy as np
from numpy.typing import ArrayLike

from ...protocols import Array, InputError
from ...protocols.errors import keyed, suggest
from ...protocols.validation import validate
from ..support.cluster.settings import RaySettings
from ..support.cluster.spreading import Job, Spread
from . import enki

_BACK_ENDS = ("local", "processes", "ray")


class _Function:
    def __init__(self, residuals: Callable[[Array], ArrayLike]) -> None:
        self._residuals = residuals

    def begin(self, _: Any) -> None:
        pass

    def rows(self, thetas: Array) -> Array:
        rows = np.array(self._residuals(thetas.copy()), float, order="C")
        if rows.ndim != 2 or len(rows) != len(thetas) or not rows.size:
            raise InputError(
                f"it returned the shape {rows.shape} for {len(thetas)} particles. Return a row for each.", "residuals"
            )
        return rows

    def close(self) -> None:
        pass


def invert(
    residuals: Callable[[Array], ArrayLike],
    prior: ArrayLike,
    seed: int | np.random.Generator = 0,
    *,
    bounds: tuple[ArrayLike, ArrayLike] | None = None,
    max_iterations: int = 100,
    backend: Literal["local", "processes", "ray"] = "local",
    workers: int | None = None,
    ray: Mapping[str, Any] | None = None,
) -> enki.Posterior:
    """Move an ensemble from the prior to the posterior under the cost ½‖residuals‖², by the planner's tempered EnKI.

    `prior` is M × p: M samples of p parameters. `residuals` maps such an array to M × r, with each misfit divided by
    its noise's standard deviation. `bounds` are the lowest and the highest values, to which the particles are clipped.

    With the back end `processes` or `ray`, up to `workers` workers each call `residuals` on some of the rows.
    `ray` has the keys of `planner.ray`, such as `address`.

    Returns the posterior's `mean` and `covariance`, the `iterations` that it took and the last `ensemble`.
    Raises `ArithmeticError` if a residual is NaN or infinite.
    """
    thetas = np.array(prior, float, order="C")
    if thetas.ndim != 2 or len(thetas) < 3 or not thetas.size:
        raise InputError(f"it has the shape {thetas.shape}. Give a row for each of 3 or more particles.", "prior")
    if not np.isfinite(thetas).all() or (thetas == thetas[0]).all():
        raise InputError("its rows must be finite, and not all alike. Draw them from a distribution.", "prior")
    if backend not in _BACK_ENDS:
        raise InputError(f"unknown back end '{backend}'. {suggest(backend, _BACK_ENDS)}", "backend")
    if min(max_iterations, 1 if workers is None else workers) < 1:
        raise InputError("max_iterations and workers must be 1 or more.")
    lowest, highest = (np.asarray(each, float) for each in bounds or (-np.inf, np.inf))
    if not ({lowest.shape, highest.shape} <= {(), thetas.shape[1:]} and (lowest <= highest).all()):
        raise InputError(f"give (lowest, highest), each a number or {thetas.shape[1]} of them.", "bounds")

    def project(moved: Array) -> Array:
        return moved.clip(lowest, highest)

    job: Job = _Function(residuals)
    if backend != "local":
        with keyed("ray"):
            cluster = validate(RaySettings, {"workers": workers, **(ray or {})}) if backend == "ray" else None
        job = Spread(
            functools.partial(_Function, residuals), len(thetas), 1, cluster, workers, logging.getLogger("packloop")
        )
    # A stream of its own: the prior may have been drawn with the same seed, and the noise must be independent of it.
    random = np.random.default_rng(seed).spawn(1)[0]
    with contextlib.closing(job):
        found = enki.invert(job.rows, project(thetas), project, max_iterations, random, cautious=False)
    if found.iterations == max_iterations > 1:
        warnings.warn(f"EnKI took all {max_iterations} iterations, so its last step may be too long.", stacklevel=2)
    return found
