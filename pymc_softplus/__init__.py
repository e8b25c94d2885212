"""Bayesian regression with softplus response functions, for PyMC.

The public names stand in ``__init__.pyi``. Each loads on first use, because importing PyMC and
ArviZ changes global settings and loads pyplot.
"""

import lazy_loader

__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)
__version__ = "0.3.0"
