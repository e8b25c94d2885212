"""The quantities that a summary lists, and those by which convergence is judged."""

from collections.abc import Iterator, Mapping

import numpy as np

from pymc_softplus.model.binding import Binding
from pymc_softplus.model.priors.sharpness import sharpness_entries
from pymc_softplus.terms.base import Entry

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
    rows = [np.moveaxis(values[x.variable], (0, 1), (-2, -1))[x.place] for _, x in listed(binding)]
    return np.stack(rows, axis=-1)


def _spread(
    binding: Binding, values: Mapping[str, np.ndarray]
) -> Iterator[tuple[str, str, np.ndarray]]:
    for name, design in binding.designs.items():
        for term in design.penalised:
            x = values[term.name].reshape(*values[term.name].shape[:2], -1)
            yield name, term.label, x[..., :: -(-x.shape[2] // _CHECKED_PER_TERM)]


def monitored(binding: Binding, values: Mapping[str, np.ndarray]) -> np.ndarray:
    """Return the summary's values, then an even spread of each penalised term's coefficients."""
    others = [x for *_, x in _spread(binding, values)]
    return np.concatenate([listed_draws(binding, values), *others], axis=2)


def monitored_labels(binding: Binding, values: Mapping[str, np.ndarray]) -> list[tuple[str, str]]:
    """Return the parameter and term of each of those."""
    others = [(name, label) for name, label, x in _spread(binding, values) for _ in x.T]
    return [(name, entry.label) for name, entry in listed(binding)] + others
