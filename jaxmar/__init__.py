"""Mixed causal-noncausal autoregressions in JAX.

The public names are listed in `__init__.pyi` and imported on first use, so that the command line
starts without JAX and the JAX door without pandas.
"""

import lazy_loader

# At once, because it must see a fork that comes before jaxmar's first use.
from jaxmar._utils import forks as _forks  # noqa: F401

__version__ = "0.4.0"
__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)
