"""Counterfactuals in panel data, composed from replaceable parts.

The public names are listed in `__init__.pyi`. Each loads on first use, so that importing the
package, and `--help`, cost almost nothing.
"""

import lazy_loader

_load, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)


def __getattr__(name: str) -> object:
    if name == "__version__":
        from importlib import metadata

        return metadata.version(__name__)
    return globals().setdefault(name, _load(name))
