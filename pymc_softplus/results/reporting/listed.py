"""The quantities that a summary lists, and those by which convergence is judged."""

import math
from collections.abc import Iterator, Mapping

import numpy as np

from pymc_softplus.model.binding import Binding
from pymc_softplus.model.priors.sharpness import sharpness_entries
from pymc_softplus.terms.base import Entry

# A term may have thousands of coefficients, and each costs an R-hat and an effective sample size.
# At most so many of them are checked.
_CHECKED_PER_TERM = 25


def listed(binding: Binding) -> list[tuple[str, Entry]]:
    """Return each row of the summary, with its parameter."""
    return [
        (name, entry)
        for name, design in binding.designs.items()
        for entry in (*design.entries, *sharpness_entries(name, binding.links[name]))
    ]


def listed_draws(binding: Binding, values: Mapping[str, np.ndarray]) -> np.ndarray:
    """Return the (chain, draw, row) values of the summary."""
    rows = []
    for _, entry in listed(binding):
        # With chain and draw last, the entry's place indexes the variable's own axes.
        draws_last = np.moveaxis(values[entry.variable], (0, 1), (-2, -1))
        rows.append(draws_last[entry.place])
    return np.stack(rows, axis=-1)


def _checked_coefficients(
    binding: Binding, values: Mapping[str, np.ndarray]
) -> Iterator[tuple[str, str, np.ndarray]]:
    """Yield each penalised term's parameter, its label, and an even spread of its coefficients.

    Those are (chain, draw, coefficient) values.
    """
    for parameter, design in binding.designs.items():
        for term in design.penalised:
            chains, draws = values[term.name].shape[:2]
            coefficients = values[term.name].reshape(chains, draws, -1)
            stride = math.ceil(coefficients.shape[2] / _CHECKED_PER_TERM)
            yield parameter, term.label, coefficients[..., ::stride]


def monitored(binding: Binding, values: Mapping[str, np.ndarray]) -> np.ndarray:
    """Return the summary's values, then an even spread of each penalised term's coefficients."""
    checked = [coefficients for _, _, coefficients in _checked_coefficients(binding, values)]
    return np.concatenate([listed_draws(binding, values), *checked], axis=2)


def monitored_labels(binding: Binding, values: Mapping[str, np.ndarray]) -> list[tuple[str, str]]:
    """Return the parameter and the term of each quantity that `monitored` gives."""
    labels = [(parameter, entry.label) for parameter, entry in listed(binding)]
    for parameter, label, coefficients in _checked_coefficients(binding, values):
        labels += [(parameter, label)] * coefficients.shape[2]
    return labels
