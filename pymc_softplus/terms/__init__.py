"""The kinds of term, one file each, and a design as their sum.

Read in this order:

- `base`: what every term must do, and what a penalised one adds.
- `linear` and `group`: the two simplest terms. `slopes` joins them.
- `knots` and `splines`: the basis and penalty of `smooth`, `smooth_by`, `monotone` and `surface`.
- `neighbours`: the graph and field behind `mrf`.
- `ar` and `feedback`: the terms in time, on `in_time`. `ar_paths` draws the first at new times.
- `design`: a formula read into terms, which are then taken together.
- `rewriting`: a formula with curves or products added.
- `scaling` and `identification`: linear algebra on a design's columns.

A new kind of term is a subclass of `Penalised` that is listed in `KINDS`.
"""

from pymc_softplus.terms.ar import Ar
from pymc_softplus.terms.base import Penalised
from pymc_softplus.terms.group import Group
from pymc_softplus.terms.monotone import Monotone, MonotoneBy
from pymc_softplus.terms.mrf import Mrf
from pymc_softplus.terms.slopes import Slopes
from pymc_softplus.terms.smooth import Smooth
from pymc_softplus.terms.smooth_by import SmoothBy
from pymc_softplus.terms.surface import Surface

# In the order in which a design lists them
KINDS: tuple[type[Penalised], ...] = (
    Smooth,
    SmoothBy,
    Monotone,
    MonotoneBy,
    Surface,
    Mrf,
    Group,
    Slopes,
    Ar,
)
