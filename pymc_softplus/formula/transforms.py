"""The functions that a formula may call. Stateful ones learn from weighted rows, once.

A stateful function is called as ``function(state, weights, x, ...)``. While it learns, ``state`` is
an empty dict, which it fills with JSON. Afterwards ``weights`` is None and the state is replayed,
so new rows get the old centres and knots.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from formulaic.transforms import TRANSFORMS
from formulaic.transforms.contrasts import Contrasts

from pymc_softplus._compat.formulaic import transformed
from pymc_softplus._types import Json, Level
from pymc_softplus.errors import DataError, SpecificationError, check_whole, warn
from pymc_softplus.formula import limits
from pymc_softplus.formula.weights import repeated

_UNARY = (
    "log log1p log2 log10 exp expm1 exp2 sqrt cbrt square abs absolute sign floor ceil "
    "sin cos tan arcsin arccos arctan sinh cosh tanh arcsinh"
).split()
# bs(x, df, knots, degree, include_intercept, lower_bound, upper_bound, extrapolation) has so many
# arguments between x and extrapolation.
_BS_ARGUMENTS_BEFORE_EXTRAPOLATION = 6
# The step of a central difference, as a share of the range. It trades rounding against curvature.
_SLOPE_STEP = 1e-6


class Elementwise(NamedTuple):
    """A function with its number of arguments, so that none can be taken for a ufunc's ``out``."""

    function: Callable[..., np.ndarray]
    argument_count: int


def _elementwise_functions() -> dict[str, Elementwise]:
    """Return NumPy's functions by name. Those of one argument may go without ``np.``."""
    functions = {}
    for name in _UNARY:
        for spelling in (f"np.{name}", name):
            functions[spelling] = Elementwise(getattr(np, name), 1)
    for name, count in {"minimum": 2, "maximum": 2, "power": 2, "clip": 3, "where": 3}.items():
        functions[f"np.{name}"] = Elementwise(getattr(np, name), count)
    return functions


ELEMENTWISE = _elementwise_functions()
_CODINGS = TRANSFORMS["contr"]
CONTRASTS: dict[str, Callable[..., Contrasts]] = {
    **{f"contr.{n}": getattr(_CODINGS, n) for n in ("treatment", "sum", "helmert", "diff", "poly")},
    **{name: TRANSFORMS[name] for name in ("Treatment", "Sum", "Helmert", "Diff", "Poly")},
}
# Several columns, by the number that each has in its label
Basis = dict[int, np.ndarray]


@dataclass(frozen=True)
class Categories:
    """Values to be coded as a factor."""

    values: pd.Series
    contrasts: Contrasts | None = None
    levels: list[Level] | None = None


def _scale(
    state: Json,
    weights: np.ndarray,
    x: np.ndarray,
    center: float = True,
    scale: float = True,
    ddof: float = 1,
) -> np.ndarray:
    """Centre and scale as R does. Either option may be a number to use, or False for none."""
    if not state:
        shift = float(np.average(x, weights=weights) if center is True else center)
        variance = np.sum(weights * (x - shift) ** 2) / (weights.sum() - ddof)
        divisor = np.sqrt(variance) if scale is True else (scale or 1)
        state.update(center=shift, scale=float(divisor))
    return (x - state["center"]) / state["scale"]


def _center(state: Json, weights: np.ndarray, x: np.ndarray) -> np.ndarray:
    return _scale(state, weights, x, scale=False)


def _poly(
    state: Json, weights: np.ndarray, x: np.ndarray, degree: int = 1, raw: bool = False
) -> Basis:
    """Return R's orthonormal polynomials, by the three-term recurrence on normalised columns.

    From p[-1] = 0 and the constant p[0] = 1 / norms[0], the recurrence is

        norms[k + 1] p[k + 1] = (x - shifts[k]) p[k] - norms[k] p[k - 1].

    ``shifts[k]`` is the weighted sum of x p[k]^2, and each norm makes a weighted sum of squares 1.
    """
    check_whole("the degree of poly", degree, 1)
    if degree > limits.DEGREE:
        raise SpecificationError(
            f"the degree of poly may be at most {limits.DEGREE}, but is {degree}. Use s(x)."
        )
    if raw:
        return {k: x ** (k + 1) for k in range(degree)}
    is_learning = not state
    if is_learning:
        if len(np.unique(x)) <= degree:
            raise DataError(
                f"poly of degree {degree} needs more distinct values than {len(np.unique(x))}. "
                "Lower the degree."
            )
        state.update(shifts=[], norms=[float(np.sqrt(weights.sum()))])
    shifts = state["shifts"]
    norms = state["norms"]
    columns = [np.zeros(len(x)), np.full(len(x), 1 / norms[0])]
    for k in range(degree):
        if is_learning:
            shifts.append(float(np.sum(weights * x * columns[-1] ** 2)))
        column = (x - shifts[k]) * columns[-1] - norms[k] * columns[-2]
        if is_learning:
            norms.append(float(np.sqrt(np.sum(weights * column**2))))
        columns.append(column / norms[k + 1])
    return dict(enumerate(columns[2:], start=1))


def _check_spline_size(name: str, args: tuple[Any, ...], options: dict[str, Any]) -> None:
    """Refuse a huge df, degree or list of knots before formulaic allocates anything."""
    # By position, df comes first after x, and the degree third.
    sizes = [*args[:1], *args[2:3], options.get("df"), options.get("degree")]
    sizes += [len(value) for value in [*args, *options.values()] if isinstance(value, list)]
    if max(size or 0 for size in sizes) > limits.SPLINE_SIZE:
        raise SpecificationError(f"{name} may have at most {limits.SPLINE_SIZE} columns.")


def _regression_spline(name: str) -> Callable[..., Basis]:
    """Return formulaic's spline of a name, with weights and a state that can be saved."""

    def basis(
        state: Json, weights: np.ndarray | None, x: np.ndarray, *args: Any, **options: Any
    ) -> Basis:
        _check_spline_size(name, args, options)
        if weights is not None:
            transformed(name, state, repeated(x, weights), args, options)
            state.update({key: np.asarray(value).tolist() for key, value in state.items()})
        # The saved state holds lists, but formulaic needs its constraints as an array.
        replayed = dict(state)
        if state.get("constraints"):
            replayed["constraints"] = np.array(state["constraints"])

        has_own_extrapolation = (
            "extrapolation" in options or len(args) > _BS_ARGUMENTS_BEFORE_EXTRAPOLATION
        )
        if name != "bs" or weights is not None or has_own_extrapolation:
            return transformed(name, replayed, x, args, options)

        def extended(points: np.ndarray) -> Basis:
            return transformed(name, replayed, points, args, options | {"extrapolation": "extend"})

        return _straight_beyond(extended, x, state["lower_bound"], state["upper_bound"])

    return basis


def _straight_beyond(
    basis: Callable[[np.ndarray], Basis], x: np.ndarray, low: float, high: float
) -> Basis:
    """Continue a basis past its ends as a straight line, as a smooth does."""
    inside = x.clip(low, high)
    if np.array_equal(inside, x):
        return basis(x)
    warn(
        f"{np.sum(inside != x)} row(s) lie beyond the range on which bs was fitted, {low:g} to "
        f"{high:g}. The spline continues as a straight line there."
    )
    step = _SLOPE_STEP * (high - low)
    value, above, below = (basis(inside + shift) for shift in (0, step, -step))
    return {k: value[k] + (x - inside) * (above[k] - below[k]) / (2 * step) for k in value}


STATEFUL: dict[str, Callable[..., np.ndarray | Basis]] = {
    "scale": _scale,
    "center": _center,
    "poly": _poly,
    **{name: _regression_spline(name) for name in ("bs", "cr", "cc")},
}
FUNCTIONS = ["I", "C", *STATEFUL, *ELEMENTWISE, *CONTRASTS]
