"""A fit's draws, and their evaluation on rows, one chunk at a time."""

from collections.abc import Iterable, Iterator, Mapping
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np

from pymc_softplus.errors import check_choice
from pymc_softplus.families.base import Family
from pymc_softplus.inference.run import Draws, generator
from pymc_softplus.model import names
from pymc_softplus.model.binding import Binding, Rows
from pymc_softplus.ops.expression import Expr, argument
from pymc_softplus.ops.native import evaluate

_CHUNK_CELLS = 1_000_000


@dataclass
class Posterior:
    """Everything that a fit knows. ``cache`` holds results that are costly to repeat."""

    binding: Binding
    rows: Rows
    draws: Draws
    cache: dict[str, Any] = field(default_factory=dict)

    @property
    def family(self) -> Family:
        return self.binding.specification.family

    @property
    def shape(self) -> tuple[int, ...]:
        """Return the numbers of chains and of draws in each."""
        return next(iter(self.draws.values.values())).shape[:2]

    @property
    def pooled(self) -> dict[str, np.ndarray]:
        """Return the draws with all chains along one axis."""
        return {name: x.reshape(-1, *x.shape[2:]) for name, x in self.draws.values.items()}

    def parameters_for(self, what: str) -> list[str]:
        """Return the parameters on which the mean, the variance or a parameter depends."""
        parameters = self.family.parameter_names
        check_choice("quantity", what, ["mean", "variance", *parameters])
        return [what] if what in parameters else parameters

    def on(self, rows: Rows | None = None, most_draws: int | None = None) -> "Evaluation":
        """Evaluate on prepared rows, by default the fitted ones, with evenly thinned draws."""
        step = -(-int(np.prod(self.shape)) // most_draws) if most_draws else 1
        values = {name: x[::step] for name, x in self.pooled.items()}
        return Evaluation(self.binding, self.rows if rows is None else rows, values)

    def at_centre(self) -> "Evaluation":
        """Evaluate on the fitted rows at the posterior mean, as a single draw."""
        values = {name: np.asarray(x)[None] for name, x in self.draws.centre.items()}
        return Evaluation(self.binding, self.rows, values)

    def on_table(
        self,
        data: Any,
        new_groups: str,
        random_seed: Any,
        what: str = "mean",
        also: Iterable[str] = (),
        observed: bool = False,
    ) -> "Evaluation":
        """Evaluate on a caller's table; None stands for the fitted rows."""
        check_choice("value of new_groups", new_groups, ("raise", "sample"))
        parameters, sample, also = self.parameters_for(what), new_groups == "sample", list(also)
        if data is None and not also:
            rows = self.rows
        elif observed:
            rows = self.binding.observed_rows(data, sample)
        else:
            table = self.rows.frame if data is None else data
            rows = self.binding.new_rows(table, parameters, sample, also)
        return Evaluation(
            self.binding, rows, self.pooled, int(generator(random_seed).integers(2**62))
        )


@dataclass
class Evaluation:
    """Draws applied to rows. Results are (draw, row) arrays, or (draw, 1) if no row differs."""

    binding: Binding
    rows: Rows
    values: Mapping[str, np.ndarray]
    seed: int = 0
    with_groups: bool = True

    @property
    def family(self) -> Family:
        return self.binding.specification.family

    @property
    def size(self) -> int:
        return len(next(iter(self.values.values())))

    def chunks(self) -> Iterator[slice]:
        """Yield slices of the rows that keep memory bounded."""
        step, count = max(_CHUNK_CELLS // self.size, 1), len(self.rows)
        return (slice(start, min(start + step, count)) for start in range(0, count, step))

    @cached_property
    def _blocks(self) -> dict[str, tuple[list[names.Block], list[names.Block]]]:
        return {
            name: (names.smooth_blocks(name, design), names.group_blocks(name, design))
            for name, design in self.binding.designs.items()
        }

    def predictor(self, name: str, part: slice) -> np.ndarray:
        """Return a parameter's linear predictor."""
        coefficients, matrices = self.values[f"{name}_coef"], self.rows.matrices[name]
        if self.binding.designs[name].formula.is_constant:
            return coefficients
        eta = coefficients @ matrices.linear[part].T
        smooths, groups = self._blocks[name]
        for block, band in zip(smooths, matrices.bands, strict=True):
            eta += self.values[block.name] @ band.matrix(part).toarray().T
        for block, codes in zip(groups, matrices.codes, strict=True) if self.with_groups else ():
            eta += self._group_effects(block, codes[part])
        return eta

    def _group_effects(self, block: names.Block, codes: np.ndarray) -> np.ndarray:
        known = len(block.labels)
        effects = self.values[block.name][:, np.minimum(codes, known - 1)]
        for code in np.unique(codes[codes >= known]):
            # Seeded by the group, so that all its rows share one effect in whichever chunk.
            rng = np.random.default_rng([self.seed, code, *block.name.encode()])
            drawn = self.values[block.scale] * rng.standard_normal(self.size)
            effects[:, codes == code] = drawn[:, None]
        return effects

    def _formula(self, name: str, part: slice, arrays: list[Any]) -> Expr:
        """Return a parameter as a formula of arrays, which are appended to ``arrays``."""

        def given(array: Any) -> Expr:
            arrays.append(array)
            return argument(len(arrays) - 1)

        link = self.binding.links[name]
        drawn = self.values.get(f"{name}_{link.sharpness_name}")
        sharpness = link.arguments if drawn is None else [drawn[:, None]]
        value = type(link).response_formula(*map(given, [self.predictor(name, part), *sharpness]))
        if self.binding.specification.exposure and name == self.family.parameter_names[0]:
            return value * given(self.rows.exposure[part])
        return value

    def parameter(self, name: str, part: slice) -> np.ndarray:
        """Return one parameter, with any exposure applied."""
        arrays: list[Any] = []
        formula = self._formula(name, part, arrays)
        return evaluate(formula, *arrays)

    def call(self, function: Any, part: slice, *first: Any) -> np.ndarray:
        """Call one of the family's functions, with all parameters after ``first``."""
        parameters = [self.parameter(name, part) for name in self.family.parameter_names]
        with np.errstate(all="ignore"):
            return np.asarray(function(*first, *parameters))

    def quantity(self, what: str, part: slice) -> np.ndarray:
        """Return the mean, the variance or a parameter."""
        if what == "mean":
            return self.call(self.family.mean, part) + self.binding.threshold
        return (
            self.call(self.family.variance, part)
            if what == "variance"
            else self.parameter(what, part)
        )

    def log_likelihood(self, part: slice) -> np.ndarray:
        """Return each row's log-likelihood, by the formula that the sampler used."""
        arrays = [self.rows.y[part] - self.binding.threshold]
        parameters = [self._formula(name, part, arrays) for name in self.family.parameter_names]
        return evaluate(self.family.logp(argument(0), *parameters), *arrays)
