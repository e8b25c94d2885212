"""The arguments of a fit."""

from dataclasses import dataclass
from typing import Any

from pymc_softplus._types import Seed
from pymc_softplus.errors import (
    SpecificationError,
    check_choice,
    check_fraction,
    check_whole,
    generator,
)
from pymc_softplus.inference.sampling import nuts


@dataclass(frozen=True)
class Options:
    """The arguments of ``fit``."""

    method: str = "nuts"
    draws: int = 1000
    chains: int = 4
    random_seed: Seed = None
    progressbar: bool = True
    sampler: str = "nutpie"
    tune: int | None = None
    target_accept: float | None = None
    cores: int | None = None
    max_treedepth: int | None = None

    @property
    def is_fixed(self) -> bool:
        """Tell whether the user has taken over the tuning."""
        return self.tune is not None or self.target_accept is not None

    @classmethod
    def checked(cls, scaled: list[str], **given: Any) -> "Options":
        """Refuse what can be known to be wrong before the data are read.

        ``scaled`` names the terms that have a scale.
        """
        for name in given:
            check_choice("keyword for fit", name, cls.__dataclass_fields__)
        options = cls(**given)
        check_choice("method", options.method, ("nuts", "laplace", "prior"))
        check_choice("sampler", options.sampler, nuts.SAMPLERS)
        for name, least in (
            ("draws", 4),
            ("chains", 1),
            ("tune", 20),
            ("cores", 1),
            ("max_treedepth", 1),
        ):
            if getattr(options, name) is not None or name in ("draws", "chains"):
                check_whole(name, getattr(options, name), least)
        if options.target_accept is not None:
            check_fraction("target_accept", options.target_accept)
        generator(options.random_seed)
        if options.method == "laplace" and scaled:
            raise SpecificationError(
                f"method='laplace' cannot fit {scaled[0]}: with a smooth or group the joint mode "
                "has a scale of zero, and a normal approximation there is wrong. Use method='nuts'."
            )
        return options
