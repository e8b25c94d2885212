"""One predictor of a held model, with its draws, as a posterior of that one parameter."""

from dataclasses import replace
from typing import NoReturn

import numpy as np
import pandas as pd
import pymc as pm
import xarray as xr
from pytensor.graph.basic import Variable

from pymc_softplus._compat import arviz
from pymc_softplus._types import Arrays, Container
from pymc_softplus.errors import SpecificationError
from pymc_softplus.families.base import Family, Parameter
from pymc_softplus.formula.features import Feature
from pymc_softplus.links import Link
from pymc_softplus.model.binding import Binding
from pymc_softplus.model.held.blocks import Block
from pymc_softplus.model.held.fingerprint import check_fingerprint
from pymc_softplus.model.held.offset import Offset
from pymc_softplus.model.held.owners import owner_of
from pymc_softplus.model.predictor import Predictor
from pymc_softplus.model.priors.setting import Setting
from pymc_softplus.model.priors.sharpness import sharpness_entries
from pymc_softplus.model.rows import Rows
from pymc_softplus.model.specification import Specification
from pymc_softplus.response.base import Response
from pymc_softplus.response.known import Known
from pymc_softplus.response.view import View
from pymc_softplus.results.draws import Draws
from pymc_softplus.results.offsets import ColumnOffset, DrawnOffset, WithOffset, lines_of
from pymc_softplus.results.posterior import Posterior
from pymc_softplus.terms.design import Design

_FIX = "Sample this model without var_names="
# The name of an offset's term, and of any column that it needs. No table has it.
_OFFSET = "\0offset"


def _values(draws: xr.Dataset, name: str | None, fix: str) -> np.ndarray:
    if name not in draws:
        raise SpecificationError(f"the draws have no variable {name!r}. {fix}.")
    return draws[name].transpose("chain", "draw", ...).to_numpy().astype(float)


def _unknown(*_: object) -> NoReturn:
    raise SpecificationError(
        "a block knows its parameter, but not the distribution of the response. Ask for the "
        "parameter, or use pm.sample_posterior_predictive."
    )


class _ParameterAlone(Family):
    """Stands where a family would: it lists one parameter, and refuses all else."""

    def __post_init__(self) -> None:
        """Check nothing, since a block may have a name that a family's parameter may not."""


class _OfFittedRows(Posterior):
    """That of a block whose offset is known only in the rows that it was built on."""

    def completed(self, *_: object, **__: object) -> NoReturn:
        raise SpecificationError(
            f"the offset of {self.parameters[0]} is not a column, so it is known only in the "
            "fitted rows. Omit data=, and change columns with at=; or for new rows call "
            "pms.set_data and pm.sample_posterior_predictive."
        )


def _binding(setting: Setting, design: Design) -> Binding:
    """Bind a predictor to a response that is never read: only its parameter is asked for."""
    name = setting.name
    link = setting.link
    if isinstance(link.sharpness, Variable):
        link = replace(link, **{link.sharpness_name: "estimate"})
    functions = ("logp", "start", "mean", "variance", "logcdf", "logsf", "quantile")
    family = _ParameterAlone(
        name="block",
        parameters=(Parameter(name, link, link.image),),
        support="real",
        **dict.fromkeys(functions, _unknown),  # type: ignore[arg-type]
    )
    response = Response(Feature.of_column(name), View(family), Known(family))
    designs = {name: design}
    links = {name: link}
    spec = Specification(response, designs, links, {name: setting.priors}, None, None, "keep rows")
    return Binding(spec, response, designs, links, {})


def _draws_in(idata: Container) -> xr.Dataset:
    draws = idata if isinstance(idata, xr.Dataset) else arviz.group(idata, "posterior")
    if draws is None:
        raise SpecificationError(
            f"fitted needs draws with a posterior group, but this {type(idata).__name__} has none. "
            "Pass what pm.sample returned."
        )
    return draws


def _recorded(setting: Setting, link: Link, prefix: str, draws: xr.Dataset) -> Arrays:
    """Read a predictor's recorded values, and any sharpness of the user's."""
    values = {x.name: _values(draws, prefix + x.name, _FIX) for x in setting.design.variables}
    for entry in sharpness_entries(setting.name, link):
        source = prefix + entry.variable
        fix = _FIX
        if isinstance(setting.link.sharpness, Variable):
            source = setting.link.sharpness.name
            fix = "Record the sharpness with pm.Deterministic"
        values[entry.variable] = _values(draws, source, fix)
        if values[entry.variable].ndim != 2:
            raise SpecificationError(
                f"fitted needs one sharpness for all rows, but {source!r} has many."
            )
    return values


def _as_draws(predictor: Predictor, values: Arrays) -> Draws:
    plug_in = {key: x.mean(axis=(0, 1)) for key, x in values.items()}
    if predictor.setting.link.is_estimated:  # the coefficients lie on a curved ridge
        sampled = predictor.unreport(values)
        plug_in = predictor.report({key: x.mean(axis=(0, 1)) for key, x in sampled.items()})
    shape = next(iter(values.values())).shape[:2]
    mode = {key: x * np.nan for key, x in plug_in.items()}
    statistics = {"diverging": np.zeros(shape, dtype=bool)}
    return Draws("nuts", dict(values), statistics, mode, plug_in, [])


def _with_offset(
    design: Design, frame: pd.DataFrame, offset: Offset, draws: xr.Dataset
) -> tuple[WithOffset, pd.DataFrame, Arrays]:
    """Return a design and its rows with an offset as a further term, and that term's draws."""
    term = ColumnOffset(name=_OFFSET, column=offset.column)
    values = {}
    if not offset.column:
        inputs = {x.name: _values(draws, x.name, _FIX) for x in offset.inputs}
        values[_OFFSET] = lines_of(offset, inputs, (draws.sizes["chain"], draws.sizes["draw"]))
        varies = values[_OFFSET].shape[-1] > 2
        term = DrawnOffset(name=_OFFSET, column=_OFFSET if varies else "")
        frame = frame.assign(**dict.fromkeys(term.columns, np.arange(len(frame))))
    return WithOffset(design.formula, design.linear, design.penalised, term), frame, values


def posterior_of_block(name: str, idata: Container, model: pm.Model) -> Posterior:
    """Find a predictor by name, and read its variables from the draws."""
    owner, name = owner_of(name, model)
    draws = _draws_in(idata)
    if owner.fingerprint in draws:
        check_fingerprint(_values(draws, owner.fingerprint, _FIX), owner.maker.learnt)
    predictor = owner.maker.predictors[name]
    setting = predictor.setting
    design = predictor.design
    frame = owner.maker.frame
    term_rows = dict(predictor.rows)
    of_offset: Arrays = {}
    if isinstance(owner.maker, Block) and owner.maker.offset:
        design, frame, of_offset = _with_offset(design, frame, owner.maker.offset, draws)
        term_rows[_OFFSET] = design.offset.rows(frame)

    binding = _binding(setting, design)
    values = {**_recorded(setting, binding.links[name], owner.prefix, draws), **of_offset}
    rows = Rows(frame, {name: term_rows}, setting.weights, np.ones(len(frame)), {})
    kind = _OfFittedRows if _OFFSET in frame else Posterior
    return kind(binding, rows, _as_draws(predictor, values))
