"""The effects of levels that were not fitted, in a model that the user holds.

A random variable for them would have to be sampled with the others, and could not change its size.
So `set_data` fills a data variable with (line, new level, ...) standard normal values, and each
draw takes one line. Its fingerprint, which is uniform and bears on nothing else, says which.
"""

import numpy as np

from pymc_softplus._types import Tensor
from pymc_softplus.model.inputs import Input
from pymc_softplus.terms.base import Penalised, Unseen

# There are so many lines, which is more than draws are as a rule,
_LINES = 8192
# unless they would hold more values than these, which take 160 MB.
_MOST_VALUES = 20_000_000


def standard_values(term: Penalised, rows: tuple, unseen: Unseen) -> Input:
    """Return the data variable of a grouped term, for some rows."""
    _, *effect_labels = term.variables[0].dims.values()
    shape = (term.new_level_count(rows), *map(len, effect_labels))
    name = f"{term.name}_raw_new"
    if unseen.is_zero or not shape[0]:
        return Input(name, np.zeros((1, *shape)))
    lines = min(_LINES, _MOST_VALUES // int(np.prod(shape)) + 1)
    rng = np.random.default_rng([unseen.seed, *name.encode()])
    return Input(name, rng.standard_normal((lines, *shape)))


def line_of(values: Tensor, uniform: Tensor) -> Tensor:
    """Return the line that a draw takes, given a variable that is uniform from 0 to 1."""
    count = values.shape[0]
    return values[(uniform * count).astype("int64") % count]
