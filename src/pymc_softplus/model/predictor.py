"""One parameter's predictor: its variables, its graph, and its coefficients in data units.

Everything that depends on the data enters the graph as a named input, so that one compiled graph
serves every data set with the same `Predictor.structure`.
"""

from collections.abc import Hashable, Iterator, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt
from pytensor.graph.basic import Variable

from pymc_softplus.design.matrices import Design, Matrices
from pymc_softplus.design.splines import penalty_free_form
from pymc_softplus.errors import SpecificationError, check_choice, is_number
from pymc_softplus.families.base import Estimate
from pymc_softplus.links import Exp, Link, Softplus
from pymc_softplus.model import names
from pymc_softplus.model.priors import POSITIVE, Prior, TermPriors, bijection
from pymc_softplus.model.scaling import check_identified, standardise
from pymc_softplus.ops.products import BandProduct, DenseProduct
from pymc_softplus.ops.tensor import on_tensors

# Default priors, in the link's natural units
PRIOR_SD = 2.5
SCALE_DF = 3
LOG_SHARPNESS_SD = 2.0
# Without a typical value, in the predictor's own units
_WIDE_SD = {"identity": 100.0, "softplus": 100.0}
# From this many rows in the median group, the centred form samples better.
_ROWS_TO_CENTRE = 30


def add_inputs(inputs: Mapping[str, Any]) -> dict[str, Any]:
    """Add data variables to the current model. ``pm.Data`` would narrow counts to int32."""
    model = pm.modelcontext(None)
    data = {
        k: pytensor.shared(np.asarray(v), model.name_for(k), borrow=True) for k, v in inputs.items()
    }
    for variable in data.values():
        model.register_data_var(variable)
    return data


@dataclass(frozen=True)
class Free:
    """A free variable of the model, on the unconstrained scale."""

    name: str
    start: np.ndarray
    step: np.ndarray  # the size of a sizeable change
    terms: list[str]
    is_flat: bool = False
    scale: str | None = None  # the variable that is the log of its normal prior's sd
    is_group: bool = False


@dataclass(frozen=True)
class _Penalised:
    """A smooth or group whose coefficients are ``unit`` times N(0, scale) weights."""

    block: names.Block
    size: int
    unit: float
    prior: Prior | None
    is_group: bool
    centred: bool

    @property
    def raw(self) -> str:
        return f"{self.block.name}_raw"

    @property
    def raw_scale(self) -> str:
        return f"{self.block.name}_raw_scale"


class Predictor:
    """A design, a link and priors.

    ``always_centred`` is for the package's own sampler, whose whitening goes between the centred
    and non-centred forms by itself. ``may_be_scalar`` lets a constant predictor be one number.
    """

    def __init__(
        self,
        name: str,
        design: Design,
        matrices: Matrices,
        weights: np.ndarray,
        link: Link,
        typical: Estimate | None,
        priors: TermPriors,
        always_centred: bool = False,
        may_be_scalar: bool = False,
    ) -> None:
        self.name, self.design, self.link, self.typical = name, design, link, typical
        self.is_flat = priors == "flat"
        self.is_scalar = may_be_scalar and design.formula.is_constant
        self.smooths = names.smooth_blocks(name, design)
        self.groups = names.group_blocks(name, design)
        self.own = self._checked(priors if isinstance(priors, dict) else {})
        # With an estimated sharpness the predictor is sampled in log-factors, as under exp.
        self.sampled_link = Exp() if link.is_estimated else link
        self.origin, self.unit = self.sampled_link.natural_unit(*typical) if typical else (0.0, 1.0)
        self.prior_sd = PRIOR_SD if typical else _WIDE_SD.get(link.name, PRIOR_SD)
        self.forms = [penalty_free_form(band, weights) for band in matrices.bands]
        self._scale_columns(matrices, weights)
        self.absorbs_intercept = not always_centred and self.centres
        self.penalised = list(self._penalised(matrices, weights, always_centred))
        by_row = self._row_inputs(matrices, self.matrix)
        self.inputs = self._fixed_inputs(matrices) | by_row
        # The axis along which an input runs over the rows
        self.row_axes = {k: int(x is self.matrix) for k, x in by_row.items() if not self.is_scalar}

    def _checked(self, priors: dict[str, Prior]) -> dict[str, Prior]:
        scales = self.design.formula.penalised
        for term, prior in priors.items():
            check_choice(f"term in the priors of {self.name}", term, [*self.design.terms, *scales])
            if term in scales and prior.distribution not in POSITIVE:
                raise SpecificationError(
                    f"the scale of {term} needs a prior on positive values, but has {prior!r}. "
                    f"Choose from {', '.join(POSITIVE)}."
                )
        if self.link.is_estimated and (priors or not self.design.formula.has_intercept):
            raise SpecificationError(
                f"with an estimated sharpness the coefficients of {self.name} change scale from "
                "draw to draw, so it needs an intercept and takes no priors by term. Give the "
                "link a number, or keep the intercept and use default or flat priors."
            )
        return priors

    def _columns(self, matrices: Matrices) -> np.ndarray:
        """Return the linear terms, then the straight line in each smooth."""
        pairs = zip(matrices.bands, self.forms, strict=True)
        return np.hstack([matrices.linear, *(band.matrix() @ line for band, (_, line) in pairs)])

    def _scale_columns(self, matrices: Matrices, weights: np.ndarray) -> None:
        pairs = zip(self.smooths, self.forms, strict=True)
        lines = [f"the trend in {block.label}" for block, (_, line) in pairs if line.size]
        terms = [*self.design.terms, *lines]
        own = np.array([term in self.own for term in terms])
        self.centres = self.design.formula.has_intercept and not own[0]
        scaling = standardise(self._columns(matrices), weights, self.unit, own, self.centres)
        flat = [self.is_flat or self.own.get(term) == Prior("Flat") for term in terms]
        check_identified(self.name, scaling.matrix, terms, np.array(flat))
        # Terms under the default prior come first, as one vector.
        order = np.argsort(own, kind="stable")
        self.terms, self.defaults = [terms[k] for k in order], int(np.sum(~own))
        self.matrix = scaling.matrix[order] if own.any() else scaling.matrix
        self.to_coefficients = scaling.to_coefficients[order]
        self.steps = np.where(own, self.unit / scaling.spread, 1)[order]
        self.start = np.zeros(len(terms))
        if self.design.formula.has_intercept:
            self.start[self.terms.index("Intercept")] = self.origin / (1 if own[0] else self.unit)
        else:
            root = np.sqrt(weights)
            scaled = self.matrix.T * self.steps * root[:, None]
            self.start = self.steps * np.linalg.lstsq(scaled, self.origin * root)[0]

    def _penalised(
        self, matrices: Matrices, weights: np.ndarray, always_centred: bool
    ) -> Iterator[_Penalised]:
        sizes = [wiggles.shape[1] for wiggles, _ in self.forms]
        sizes += [len(block.labels) for block in self.groups]
        rows = [0] * len(self.forms) + [np.median(np.bincount(c, weights)) for c in matrices.codes]
        for block, size, count in zip([*self.smooths, *self.groups], sizes, rows, strict=True):
            prior = self.own.get(block.label)
            centred = always_centred or bool(count >= _ROWS_TO_CENTRE)
            yield _Penalised(
                block, size, 1.0 if prior else self.unit, prior, block in self.groups, centred
            )

    def _own_terms(self) -> list[tuple[str, Prior]]:
        """Return the variable name and prior of each term that has its own."""
        terms = self.terms[self.defaults :]
        return [(f"{self.name}_own_{k}", self.own[term]) for k, term in enumerate(terms)]

    def _fixed_inputs(self, matrices: Matrices) -> dict[str, Any]:
        inputs: dict[str, Any] = {
            f"{self.name}_origin": self.start[: self.defaults],
            f"{self.name}_prior_sd": self.prior_sd,
        }
        if self.link.is_estimated and self.typical:
            inputs[f"{self.name}_typical"] = self.typical.value
        elif is_number(self.link.sharpness):
            inputs[f"{self.name}_sharpness"] = self.link.sharpness
        for term, band, (wiggles, _) in zip(
            self.penalised, matrices.bands, self.forms, strict=False
        ):
            inputs[f"{term.raw}_form"] = term.unit * wiggles[band.wrap]
        for term in self.penalised[len(self.smooths) :]:
            inputs[f"{term.raw}_unit"] = np.full(term.size, term.unit)
        scales = [(term.raw_scale, term.prior) for term in self.penalised if term.prior]
        for variable, prior in [*self._own_terms(), *scales]:
            inputs.update({f"{variable}_{key}": value for key, value in prior.parameters})
        return inputs

    def _row_inputs(self, matrices: Matrices, matrix: np.ndarray) -> dict[str, Any]:
        inputs = {f"{self.name}_design": matrix[:, 0] if self.is_scalar else matrix}
        for term, band in zip(self.penalised, matrices.bands, strict=False):
            inputs |= {f"{term.raw}_values": band.values, f"{term.raw}_first": band.first}
        for term, codes in zip(self.penalised[len(self.smooths) :], matrices.codes, strict=True):
            inputs[f"{term.raw}_codes"] = codes
        return inputs

    def replay(self, matrices: Matrices) -> dict[str, Any]:
        """Return the inputs that change with the rows."""
        if self.is_scalar:
            return {}
        matrix = np.ascontiguousarray(self.to_coefficients @ self._columns(matrices).T)
        return self._row_inputs(matrices, matrix)

    @property
    def structure(self) -> Hashable:
        """Return all that the graph of the log-density depends on."""
        priors = [prior for _, prior in self._own_terms()] + [t.prior for t in self.penalised]
        return (
            (*self.inputs, self.link.name, self.is_flat, self.is_scalar, self.defaults > 0),
            tuple(prior and prior.distribution for prior in priors),
        )

    def free_variables(self) -> Iterator[Free]:
        """Yield the model's free variables, with where a search for the mode should start."""
        if count := self.defaults:
            terms = self.terms[:count]
            yield Free(f"{self.name}_raw", np.zeros(count), np.ones(count), terms, self.is_flat)
        for k, (variable, prior) in enumerate(self._own_terms(), self.defaults):
            mapping, step = bijection(prior), self.steps[k]
            tries = [*(self.start[k] + step * np.array([0, 0.01, -0.01])), mapping.typical]
            with np.errstate(all="ignore"):
                starts = mapping.forward(np.array(tries))
            steps = np.array([step if mapping.is_identity else 1.0])
            start = starts[np.isfinite(starts)][:1]
            yield Free(variable, start, steps, [self.terms[k]], prior.distribution == "Flat")
        if self.link.is_estimated:
            yield Free(f"{self.name}_log_sharpness", np.zeros(1), np.ones(1), ["sharpness"])
        for term in self.penalised:
            step, labels = self.unit / term.unit, [term.block.label]
            yield Free(term.raw_scale, np.log([0.3 * step]), np.ones(1), labels)
            starts, steps = np.zeros(term.size), np.full(term.size, step)
            yield Free(
                term.raw, starts, steps, labels * term.size, False, term.raw_scale, term.is_group
            )

    def build(self) -> Any:
        """Add the predictor to the current model, and return the parameter."""
        data = add_inputs(self.inputs)
        values = self._add_variables(data)
        linear = self._linear_values(values, data[f"{self.name}_origin"], pt)
        design = data[f"{self.name}_design"]
        eta = (linear * design).sum() if self.is_scalar else DenseProduct()(linear, design)
        for term in self.penalised:
            weights = values[term.raw]
            if term.is_group:
                eta += (data[f"{term.raw}_unit"] * weights)[data[f"{term.raw}_codes"]]
            else:
                form = data[f"{term.raw}_form"]
                band = data[f"{term.raw}_values"], data[f"{term.raw}_first"], form.shape[0]
                eta += BandProduct()(DenseProduct(transposed=True)(weights, form), *band)
        self._record(values)
        if self.link.is_estimated:
            # Both forms are one model, so both are sampled as a softplus.
            a = pt.exp(values[f"{self.name}_log_sharpness"]) / data[f"{self.name}_typical"]
            centre, gain = Softplus.tangent(pt.exp(linear[0]), a)
            return Softplus(a).response(centre + gain * (eta - linear[0]))
        given = data.get(f"{self.name}_sharpness")
        sharpness = self.link.arguments if given is None else [given]
        return on_tensors(type(self.link).response_formula, eta, *sharpness)

    def _add_variables(self, data: Mapping[str, Any]) -> dict[str, Any]:
        def own(variable: str, prior: Prior) -> Any:
            given = {key: data[f"{variable}_{key}"] for key, _ in prior.parameters}
            return getattr(pm, prior.distribution)(variable, **given)

        raw, sd = f"{self.name}_raw", data[f"{self.name}_prior_sd"]
        values = {variable: own(variable, prior) for variable, prior in self._own_terms()}
        if self.defaults:
            shape = data[f"{self.name}_origin"].shape
            values[raw] = (
                pm.Flat(raw, shape=shape) if self.is_flat else pm.Normal(raw, 0, sd, shape=shape)
            )
        if self.link.is_estimated:
            name = f"{self.name}_log_sharpness"
            values[name] = pm.Normal(name, 0, LOG_SHARPNESS_SD)
        absorbs = self.absorbs_intercept
        for term in self.penalised:
            name = term.raw_scale
            scale = (
                own(name, term.prior)
                if term.prior
                else pm.HalfStudentT(name, nu=SCALE_DF, sigma=sd)
            )
            shape = data[f"{term.raw}_{'unit' if term.is_group else 'form'}"].shape[-1:]
            if not term.centred:
                weights = scale * pm.Normal(term.raw, shape=shape)
            elif absorbs:
                # Large groups fix intercept + effect, so that sum is what is sampled.
                level, absorbs = values[raw][0] * (self.unit / term.unit), False
                weights = pm.Normal(term.raw, level, scale, shape=shape) - level
            else:
                weights = pm.Normal(term.raw, 0, scale, shape=shape)
            values |= {name: scale, term.raw: weights}
        return values

    def _record(self, values: Mapping[str, Any]) -> None:
        dims = names.dimensions(self.name, self.design)
        pm.modelcontext(None).add_coords(dict(dims.values()))
        for name, value in self.derive(values).items():
            pm.Deterministic(name, value, dims=dims[name][0] if name in dims else None)

    def _linear_values(self, values: Mapping[str, Any], origin: Any, xp: Any) -> Any:
        parts = [values[f"{self.name}_raw"] + origin] if self.defaults else []
        parts += [values[variable][..., None] for variable, _ in self._own_terms()]
        return parts[0] if len(parts) == 1 else xp.concatenate(parts, axis=-1)

    def constrain(self, draws: Mapping[str, np.ndarray]) -> dict[str, np.ndarray]:
        """Map unconstrained (..., size) draws to the values of the model's variables."""
        values = dict(draws)
        for variable, prior in self._own_terms():
            values[variable] = bijection(prior).backward(draws[variable][..., 0])
        for term in self.penalised:
            values[term.raw_scale] = np.exp(draws[term.raw_scale][..., 0])
        if self.link.is_estimated:
            values[f"{self.name}_log_sharpness"] = draws[f"{self.name}_log_sharpness"][..., 0]
        return values

    def derive(self, values: Mapping[str, Any]) -> dict[str, Any]:
        """Return what is reported, in the data's units, from tensors or from arrays of draws."""
        xp: Any = pt if isinstance(next(iter(values.values())), Variable) else np
        linear = self._linear_values(values, self.start[: self.defaults], xp)
        coefficients, count = linear @ self.to_coefficients, len(self.design.terms)
        vectors = {f"{self.name}_coef": coefficients[..., :count]}
        for term, (wiggles, line) in zip(self.penalised, self.forms, strict=False):
            vectors[term.block.name] = values[term.raw] @ (term.unit * wiggles.T)
            if line.size:
                vectors[term.block.name] += coefficients[..., count, None] * line[:, 0]
                count += 1
        for term in self.penalised[len(self.smooths) :]:
            vectors[term.block.name] = term.unit * values[term.raw]
        scales = {term.block.scale: term.unit * values[term.raw_scale] for term in self.penalised}
        if not (self.link.is_estimated and self.typical):
            return vectors | scales
        a = xp.exp(values[f"{self.name}_log_sharpness"]) / self.typical.value
        sharpness = self.link.sharpness_at(a)
        centre, gain = self.link.tangent(xp.exp(linear[..., 0]), sharpness)
        vectors = {name: gain[..., None] * vector for name, vector in vectors.items()}
        intercept = np.eye(len(self.design.terms))[0]
        vectors[f"{self.name}_coef"] += (centre - gain * linear[..., 0])[..., None] * intercept
        scales = {name: gain * scale for name, scale in scales.items()}
        return vectors | scales | {f"{self.name}_{self.link.sharpness_name}": sharpness}
