"""The names under which a predictor's quantities stand in a model and in its draws."""

import re
from dataclasses import dataclass
from typing import Any

from pymc_softplus.design.matrices import Design


@dataclass(frozen=True)
class Block:
    """The coefficients of one smooth or group, which share a scale."""

    label: str
    name: str
    dim: str
    labels: list[Any]

    @property
    def scale(self) -> str:
        return f"{self.name}_scale"


def _blocks(parameter: str, kind: str, dim: str, found: list[tuple[str, str, Any]]) -> list[Block]:
    blocks: list[Block] = []
    for label, variable, labels in found:
        # NetCDF takes no slashes in names, and PyMC no double colons.
        stem = re.sub(r"[\W_]+", "_", variable).strip("_")
        stem = re.sub(r"_(scale|raw|level|basis)$", r"\1", stem)
        name = f"{parameter}_{kind}_{stem}"
        while any(name == block.name for block in blocks):
            name += str(len(blocks) + 1)
        blocks.append(Block(label, name, f"{name}_{dim}", list(labels)))
    return blocks


def smooth_blocks(parameter: str, design: Design) -> list[Block]:
    """Name each smooth's B-spline coefficients, as in ``mu_smooth_hour``."""
    found = [(each.label, each.x.label, range(each.k)) for each in design.formula.smooths]
    return _blocks(parameter, "smooth", "basis", found)


def group_blocks(parameter: str, design: Design) -> list[Block]:
    """Name each group's intercepts, as in ``mu_group_school``."""
    groups = design.formula.groups
    found = [(each.label, "_".join(each.columns), design.levels[each.label]) for each in groups]
    return _blocks(parameter, "group", "level", found)


def dimensions(parameter: str, design: Design) -> dict[str, tuple[str, list[Any]]]:
    """Return the dimension and labels of each vector that a predictor records."""
    blocks = [*smooth_blocks(parameter, design), *group_blocks(parameter, design)]
    linear = {f"{parameter}_coef": (f"{parameter}_term", design.terms)}
    return linear | {block.name: (block.dim, block.labels) for block in blocks}
