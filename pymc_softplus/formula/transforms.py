"""The functions that a formula may call. Stateful ones learn from weighted rows, once."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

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
# Each with its number of arguments, so that none can be taken for a ufunc's `out`.
ELEMENTWISE: dict[str, tuple[Callable[..., np.ndarray], int]] = {
    **{prefix + name: (getattr(np, name), 1) for name in _UNARY for prefix in ("np.", "")},
    **{f"np.{name}": (getattr(np, name), 2) for name in ("minimum", "maximum", "power")},
    "np.clip": (np.clip, 3),
    "np.where": (np.where, 3),
}
_CODINGS = TRANSFORMS["contr"]
CONTRASTS: dict[str, Callable[..., Contrasts]] = {
    **{f"contr.{n}": getattr(_CODINGS, n) for n in ("treatment", "sum", "helmert", "diff", "poly")},
    **{name: TRANSFORMS[name] for name in ("Treatment", "Sum", "Helmert", "Diff", "Poly")},
}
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
    if not state:
        shift = float(np.average(x, weights=weights) if center is True else center)
        variance = np.sum(weights * (x - shift) ** 2) / (weights.sum() - ddof)
        state.update(center=shift, scale=float(np.sqrt(variance) if scale is True else scale or 1))
    return (x - state["center"]) / state["scale"]


def _center(state: Json, weights: np.ndarray, x: np.ndarray) -> np.ndarray:
    return _scale(state, weights, x, scale=False)


def _poly(
    state: Json, weights: np.ndarray, x: np.ndarray, degree: int = 1, raw: bool = False
) -> Basis:
    """Return R's orthonormal polynomials, by the three-term recurrence on normalised columns."""
    check_whole("the degree of poly", degree, 1)
    if degree > limits.DEGREE:
        raise SpecificationError(
            f"the degree of poly may be at most {limits.DEGREE}, but is {degree}. Use s(x)."
        )
    if raw:
        return {k: x ** (k + 1) for k in range(degree)}
    learning = not state
    if learning:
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
        if learning:
            shifts.append(float(np.sum(weights * x * columns[-1] ** 2)))
        column = (x - shifts[k]) * columns[-1] - norms[k] * columns[-2]
        if learning:
            norms.append(float(np.sqrt(np.sum(weights * column**2))))
        columns.append(column / norms[k + 1])
    return dict(enumerate(columns[2:], start=1))


def _regression_spline(name: str) -> Callable[..., Basis]:
    def basis(
        state: Json, weights: np.ndarray | None, x: np.ndarray, *args: Any, **options: Any
    ) -> Basis:
        given = [*args, *options.values()]
        sizes = [*args[:1], *args[2:3], options.get("df"), options.get("degree")]
        sizes += [len(each) for each in given if isinstance(each, list)]
        if max(size or 0 for size in sizes) > limits.SPLINE_SIZE:
            raise SpecificationError(f"{name} may have at most {limits.SPLINE_SIZE} columns.")
        if weights is not None:
            transformed(name, state, repeated(x, weights), args, options)
            state.update({key: np.asarray(value).tolist() for key, value in state.items()})
        arrays = {k: np.array(v) if k == "constraints" and v else v for k, v in state.items()}
        if name != "bs" or weights is not None or "extrapolation" in options or len(args) > 6:
            return transformed(name, arrays, x, args, options)
        extended = options | {"extrapolation": "extend"}
        ends = state["lower_bound"], state["upper_bound"]
        return _straight_beyond(lambda at: transformed(name, arrays, at, args, extended), x, *ends)

    return basis


def _straight_beyond(
    basis: Callable[[np.ndarray], Basis], x: np.ndarray, low: float, high: float
) -> Basis:
    """Continue a basis past its ends as a straight line, as a smooth does."""
    inside = x.clip(low, high)
    step = 1e-6 * (high - low)
    if np.array_equal(inside, x):
        return basis(x)
    warn(
        f"{np.sum(inside != x)} row(s) lie beyond the range on which bs was fitted, {low:g} to "
        f"{high:g}. The spline continues as a straight line there."
    )
    at, up, down = (basis(inside + shift) for shift in (0, step, -step))
    return {k: at[k] + (x - inside) * (up[k] - down[k]) / (2 * step) for k in at}


STATEFUL: dict[str, Callable[..., np.ndarray | Basis]] = {
    "scale": _scale,
    "center": _center,
    "poly": _poly,
    **{name: _regression_spline(name) for name in ("bs", "cr", "cc")},
}
FUNCTIONS = ["I", "C", *STATEFUL, *ELEMENTWISE, *CONTRASTS]
