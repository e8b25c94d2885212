"""The kinds of term, one file each, and a design as their sum."""

from pymc_softplus.terms.base import Penalised
from pymc_softplus.terms.group import Group
from pymc_softplus.terms.slopes import Slopes
from pymc_softplus.terms.smooth import Smooth
from pymc_softplus.terms.smooth_by import SmoothBy
from pymc_softplus.terms.surface import Surface

# In the order in which a design lists them
KINDS: tuple[type[Penalised], ...] = (Smooth, SmoothBy, Surface, Group, Slopes)
