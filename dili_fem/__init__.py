"""Exact posterior samples for inverse problems governed by PDEs.

The public names are those in `__init__.pyi`; the modules below are not public. Each name is
imported when it is first used, so that the samplers work where DOLFINx is not installed.
"""

import lazy_loader as _lazy_loader

from dili_fem import errors as _errors
from dili_fem import preflight as _preflight

_import, __dir__, __all__ = _lazy_loader.attach_stub(__name__, __file__)


def __getattr__(name: str) -> object:
    if name in __all__ and not hasattr(_errors, name):
        _preflight.require_petsc()
    globals()[name] = _import(name)
    return globals()[name]
