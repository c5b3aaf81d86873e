"""Small area estimation with the bivariate nested error regression (BNER) model.

The public names are listed in ``__init__.pyi`` and load on first use, so that importing the
package stays quick. Everything else, module paths included, is private.

docs/architecture.md is the guide to the code. It follows the paper's estimate from formula to
table, says what each folder does, and lists the rules that the code keeps to. Each folder's
``__init__.py`` then names the file to read first.

The modules beside this one serve all the folders:

    errors.py    the exceptions and warnings, and helpers that word their messages
    display.py   how a model, a fit or a result prints, as text and in a notebook
    running.py   seeds, parallel work and progress bars
    settings.py  changes to settings of the whole process, made safely
    datasets.py  the example data
    plots.py     the public names of the figures in ``report/``
"""

import lazy_loader as _lazy_loader

__version__ = "0.1.0"

__getattr__, __dir__, __all__ = _lazy_loader.attach_stub(__name__, __file__)
