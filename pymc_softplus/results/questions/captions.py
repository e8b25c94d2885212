"""The words under an average or an effect: which quantity, in which unit, over which rows."""

from pymc_softplus.results.questions.quantities import Survival
from pymc_softplus.results.questions.scenario import Scenario


def quantity_name(scenario: Scenario) -> str:
    """Name the quantity, with its response if there is one."""
    posterior = scenario.posterior
    if scenario.quantity.parameter:
        return scenario.quantity.parameter
    if not posterior.rows.marks:  # a block
        return f"the {scenario.quantity.label}"
    name = scenario.quantity.described(posterior.binding.response.label)
    return name if isinstance(scenario.quantity, Survival) else f"the {name}"


def _unit(scenario: Scenario) -> str:
    """Say at which exposure or number of trials each row is taken, if that matters."""
    binding = scenario.posterior.binding
    sizes = [] if scenario.quantity.parameter else list(binding.response.condition_columns)
    if not scenario.quantity.needs_precision(scenario.posterior):
        sizes = [name for name in sizes if name != binding.response.known.precision]
    if binding.specification.exposure and scenario.posterior.parameters[0] in scenario.parameters:
        sizes.append(binding.specification.exposure)
    own = [name for name in sizes if name not in scenario.settings[0]]
    if not own:
        return ""
    unit = f", each at its own {' and '.join(own)}"
    if binding.specification.exposure in own:
        unit += f" (for a rate, pass at={{{binding.specification.exposure!r}: 1}})"
    return unit


def over_rows(scenario: Scenario) -> str:
    """Say over which rows an answer is taken."""
    words = f"{scenario.weights.sum():,.0f} row{'s' if scenario.weights.sum() > 1 else ''}"
    if scenario.subgroups.index.names != [None]:
        words += f" by {' and '.join(map(str, scenario.subgroups.index.names))}"
    listed = scenario.settings_index.names
    settings = [
        f"{name} as listed" if name in listed else f"{name} = {value}"
        for name, value in scenario.settings[0].items()
    ]
    if settings:
        words += f", with {' and '.join(settings)} in every row"
    return words + _unit(scenario)
