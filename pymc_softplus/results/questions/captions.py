"""The words under an average or an effect: which quantity, in which unit, over which rows."""

from pymc_softplus.response.excess import Excess
from pymc_softplus.results.posterior import Posterior
from pymc_softplus.results.questions.quantities import Survival
from pymc_softplus.results.questions.scenario import Scenario


def given_exceedance(posterior: Posterior) -> str:
    """Return the words that make a Pareto fit's quantity conditional; none for other fits."""
    response = posterior.binding.response
    if not isinstance(response, Excess) or response.rate == 1:
        return ""
    return f", given an exceedance of {response.threshold_label}"


def quantity_name(scenario: Scenario) -> str:
    """Name the quantity, with its response if there is one."""
    posterior = scenario.posterior
    if scenario.quantity.parameter:
        return scenario.quantity.parameter
    if not posterior.rows.marks:  # a block
        return f"the {scenario.quantity.label}"
    name = scenario.quantity.described(posterior.binding.response.label)
    if isinstance(scenario.quantity, Survival):
        return name
    return f"the {name}{given_exceedance(posterior)}"


def _unit(scenario: Scenario) -> str:
    """Say at which exposure or number of trials each row is taken, if that matters."""
    binding = scenario.posterior.binding
    if scenario.size_column:
        return f", each counted by its {scenario.size_column}"
    if given_exceedance(scenario.posterior):
        if scenario.population.is_exceeding:
            return " above the threshold" + (
                "" if scenario.is_conditional else ", standing for all"
            )
        return ", each counted by its chance to exceed" if scenario.is_conditional else ""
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
        unit += " (for events over time at risk, pass what='rate')"
    return unit


def over_rows(scenario: Scenario) -> str:
    """Say over which rows an answer is taken."""
    count = scenario.population.weights.sum()
    words = f"{count:,.0f} row{'s' if count > 1 else ''}"
    if scenario.weights_column:
        words += f" weighted by {scenario.weights_column}"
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
