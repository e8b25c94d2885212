"""One block of the user's own model, with its draws, as a posterior of that one parameter."""

from dataclasses import replace
from typing import NoReturn

import numpy as np
import pymc as pm
import xarray as xr
from pytensor.graph.basic import Variable

from pymc_softplus._compat import arviz
from pymc_softplus._types import Container
from pymc_softplus.errors import SpecificationError, check_choice
from pymc_softplus.families.base import Family, Parameter
from pymc_softplus.formula.features import Feature
from pymc_softplus.model.binding import Binding
from pymc_softplus.model.held.blocks import Block
from pymc_softplus.model.held.fingerprint import FINGERPRINT, check_fingerprint
from pymc_softplus.model.held.replay import owners
from pymc_softplus.model.priors.sharpness import sharpness_entries
from pymc_softplus.model.rows import Rows
from pymc_softplus.model.specification import Specification
from pymc_softplus.response.base import Response
from pymc_softplus.response.known import Known
from pymc_softplus.response.view import View
from pymc_softplus.results.draws import Draws
from pymc_softplus.results.posterior import Posterior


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


def _binding(block: Block) -> Binding:
    """Bind the block to a response that is never read: only its parameter is asked for."""
    setting = block.predictor.setting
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
    designs = {name: setting.design}
    links = {name: link}
    spec = Specification(response, designs, links, {name: setting.priors}, None, None, "keep rows")
    return Binding(spec, response, designs, links, {})


def posterior_of_block(name: str, idata: Container, model: pm.Model) -> Posterior:
    """Find a block by name, and read its variables from the draws."""
    blocks = {
        prefix + maker.predictor.setting.name: (maker, prefix)
        for maker, prefix in owners(model)
        if isinstance(maker, Block)
    }
    name = name if name in blocks or not isinstance(name, str) else model.name_for(name)
    check_choice("pms.predictor of this model", name, blocks)
    block, prefix = blocks[name]
    draws = arviz.group(idata, "posterior")
    draws = idata if isinstance(idata, xr.Dataset) else draws
    if draws is None:
        raise SpecificationError(
            f"fitted needs draws with a posterior group, but this {type(idata).__name__} has none. "
            "Pass what pm.sample returned."
        )
    predictor = block.predictor
    binding = _binding(block)
    setting = predictor.setting
    fix = "Sample this model without var_names="
    values = {x.name: _values(draws, prefix + x.name, fix) for x in predictor.design.variables}
    if f"{name}_{FINGERPRINT}" in draws:
        check_fingerprint(_values(draws, f"{name}_{FINGERPRINT}", fix), predictor.learnt)
    for entry in sharpness_entries(setting.name, binding.links[setting.name]):
        source = prefix + entry.variable
        if isinstance(setting.link.sharpness, Variable):
            source = setting.link.sharpness.name
            fix = "Record the sharpness with pm.Deterministic"
        values[entry.variable] = _values(draws, source, fix)
        if values[entry.variable].ndim != 2:
            raise SpecificationError(
                f"fitted needs one sharpness for all rows, but {source!r} has many."
            )
    plug_in = {key: x.mean(axis=(0, 1)) for key, x in values.items()}
    if setting.link.is_estimated:  # the coefficients lie on a curved ridge, and their mean off it
        sampled = predictor.unreport(values)
        plug_in = predictor.report({key: x.mean(axis=(0, 1)) for key, x in sampled.items()})
    shape = next(iter(values.values())).shape[:2]
    ones = np.ones(len(block.frame))
    mode = {key: x * np.nan for key, x in plug_in.items()}
    found = Draws("nuts", values, {"diverging": np.zeros(shape, dtype=bool)}, mode, plug_in, [])
    return Posterior(
        binding, Rows(block.frame, {setting.name: predictor.rows}, ones, ones, {}), found
    )
