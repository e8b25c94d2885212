"""`LinkChoice`, the answer to which link the data prefer."""

import html
import textwrap
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd
from matplotlib.axes import Axes

from pymc_softplus.errors import SpecificationError
from pymc_softplus.fit.front import Fit
from pymc_softplus.plots import links


@dataclass(frozen=True, repr=False, eq=False)
class LinkChoice:
    """The result of `Regression.compare_links`. Printing it gives the table and the reasons.

    Attributes
    ----------
    verdict : str
        ``"additive"``, ``"multiplicative"``, ``"between"``, ``"neither"`` or ``"undecided"``.
    table : pandas.DataFrame
        As from `compare`, over ``"softplus"``, ``"between"`` and ``"exp"``; for a probability,
        over ``"softclip"``, ``"between"`` and ``"logistic"``. Any challenger that changed the
        comparison is there too, such as ``"exp, curved"`` or ``"softplus, products"``.
    fits : dict
        The fits, by the same names.
    parameter : str
        The parameter whose link was varied.
    """

    verdict: str
    table: pd.DataFrame
    fits: dict[str, Fit]
    parameter: str
    _sentence: str
    _compared: list[str]

    @property
    def best(self) -> Fit:
        """The fit that predicts best. Printing it gives its formula."""
        return self.fits[self.table.index[0]]

    def __repr__(self) -> str:
        return f"{self.table.round(1).to_string()}\n\n{textwrap.fill(self._sentence, 100)}"

    def _repr_html_(self) -> str:
        table = self.table.round(1).to_html(border=0)
        return f"<div>{table}<p>{html.escape(self._sentence)}</p></div>"

    def plot(self, *, axes: Sequence[Axes] | None = None) -> np.ndarray:
        """Plot each link's score, and the effect on which the links differ most.

        Parameters
        ----------
        axes : pair of matplotlib.axes.Axes, optional

        Returns
        -------
        numpy.ndarray
            The two axes. The curves are those of `Fit.plot_effect`, with 95% bands.
        """
        shape = np.array(axes, dtype=object).shape
        if axes is not None and shape != (2,):
            raise SpecificationError(
                f"axes must be a pair, but has the shape {shape}. Pass axes=plt.subplots(1, 2)[1]."
            )
        posteriors = {name: fit._posterior for name, fit in self.fits.items()}
        return links.link_choice(
            posteriors, self._compared, self.table, self.parameter, self.verdict, axes
        )
