"""Small area estimation with the bivariate nested error regression (BNER) model.

The public names are listed in ``__init__.pyi`` and load on first use, so that importing the
package stays quick. Everything else, module paths included, is private.
"""

import lazy_loader as _lazy_loader

__version__ = "0.1.0"

__getattr__, __dir__, __all__ = _lazy_loader.attach_stub(__name__, __file__)
