from . import datasets, math
from .distributions.transforms import SoftplusTransform
from .errors import ConvergenceWarning, DataError, ModelWarning, PriorWarning, SpecificationError
from .families.base import Family, Parameter
from .families.sample import Estimate, Sample
from .fit.fitted import Fitted, fitted
from .fit.front import Fit
from .fit.functions import compare, load, waic
from .fit.link_choice import LinkChoice
from .fit.thresholds import plot_threshold_stability, threshold_stability
from .links import Exp, Identity, Link, Logistic, SoftClip, Softplus, SoftplusExp
from .model.held.replay import set_data
from .model.priors.user import Prior
from .ops.linearity import linear_threshold, relative_error
from .ops.softplus import (
    log_softplus,
    log_softplus_exp,
    softclip,
    softclip_inverse,
    softplus,
    softplus_exp,
    softplus_exp_inverse,
    softplus_inverse,
)
from .own_model.predictor import predictor
from .own_model.sampling import sample
from .random_variables.named import (
    BoxCoxNormal,
    BoxCoxT,
    COMPoisson,
    GeneralizedExtremeValue,
    GeneralizedPareto,
    HurdleNegativeBinomial,
    NegativeBinomial,
    SinhArcsinh,
    Tweedie,
    distribution,
)
from .regression import (
    GeneralizedParetoRegression,
    HurdleNegativeBinomialRegression,
    LocationScaleRegression,
    NegativeBinomialRegression,
    PoissonRegression,
    Regression,
)
from .results.criteria import Dic, Elpd
from .results.questions.answers import summarize
from .results.questions.quantities import Hazard, Quantile, RestrictedMean, Survival

__version__: str
__all__ = [
    "BoxCoxNormal",
    "BoxCoxT",
    "COMPoisson",
    "ConvergenceWarning",
    "DataError",
    "Dic",
    "Elpd",
    "Estimate",
    "Exp",
    "Family",
    "Fit",
    "Fitted",
    "GeneralizedExtremeValue",
    "GeneralizedPareto",
    "GeneralizedParetoRegression",
    "Hazard",
    "HurdleNegativeBinomial",
    "HurdleNegativeBinomialRegression",
    "Identity",
    "Link",
    "LinkChoice",
    "LocationScaleRegression",
    "Logistic",
    "ModelWarning",
    "NegativeBinomial",
    "NegativeBinomialRegression",
    "Parameter",
    "PoissonRegression",
    "Prior",
    "PriorWarning",
    "Quantile",
    "Regression",
    "RestrictedMean",
    "Sample",
    "SinhArcsinh",
    "SoftClip",
    "Softplus",
    "SoftplusExp",
    "SoftplusTransform",
    "SpecificationError",
    "Survival",
    "Tweedie",
    "compare",
    "datasets",
    "distribution",
    "fitted",
    "linear_threshold",
    "load",
    "log_softplus",
    "log_softplus_exp",
    "math",
    "plot_threshold_stability",
    "predictor",
    "relative_error",
    "sample",
    "set_data",
    "softclip",
    "softclip_inverse",
    "softplus",
    "softplus_exp",
    "softplus_exp_inverse",
    "softplus_inverse",
    "summarize",
    "threshold_stability",
    "waic",
]
