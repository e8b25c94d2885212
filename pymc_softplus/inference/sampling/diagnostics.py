"""Whether chains have converged."""

from dataclasses import dataclass

import numpy as np

from pymc_softplus._compat import arviz

# Both limits are those that Vehtari, Gelman, Simpson, Carpenter and Bürkner (2021) recommend.
MAX_R_HAT = 1.01
ESS_PER_CHAIN = 100
# Up to so many draws a chain fail the checks however good they are.
TOO_FEW_DRAWS = 1.5 * ESS_PER_CHAIN
# From this R-hat on, chains have found no common ground.
FAR_APART = 1.2


@dataclass(frozen=True)
class Diagnostics:
    """The bulk effective sample size and R-hat of some quantities, and the divergences."""

    ess: np.ndarray
    r_hat: np.ndarray
    divergences: int
    chains: int

    @classmethod
    def of(cls, draws: np.ndarray, diverging: np.ndarray) -> "Diagnostics":
        """Check (chain, draw, quantity) values, given which draws diverged."""
        compared = draws
        if len(draws) == 1:  # R-hat needs two chains, so the halves of a lone one stand in
            half = draws.shape[1] // 2
            compared = draws[0, : 2 * half].reshape(2, half, -1)
        return cls(
            ess=arviz.ess(draws),
            r_hat=arviz.rhat(compared),
            divergences=int(diverging.sum()),
            chains=len(draws),
        )

    @property
    def chains_agree(self) -> bool:
        return bool(self.r_hat.max() <= MAX_R_HAT)

    @property
    def draws_suffice(self) -> bool:
        return bool(self.ess.min() >= ESS_PER_CHAIN * self.chains)

    @property
    def mixed(self) -> bool:
        return self.chains_agree and self.draws_suffice

    @property
    def passed(self) -> bool:
        return self.mixed and not self.divergences

    @property
    def failures(self) -> list[str]:
        """Describe each check that the draws fail."""
        failures = []
        if self.divergences:
            failures.append(f"{self.divergences} divergence(s)")
        if not self.chains_agree:
            failures.append(f"R-hat reaches {self.r_hat.max():.3f}, above {MAX_R_HAT}")
        if not self.draws_suffice:
            failures.append(
                f"the effective sample size falls to {self.ess.min():.0f}, "
                f"below {ESS_PER_CHAIN} a chain"
            )
        return failures

    @property
    def shortfall(self) -> float:
        """Return by how much they fail, for choosing among runs; 0 if they pass."""
        r_hat_excess = np.nan_to_num((self.r_hat.max() - 1) / (MAX_R_HAT - 1), nan=np.inf)
        return 0.0 if self.passed else float(max(r_hat_excess, 1) + np.log1p(self.divergences))
