import ast
import subprocess
import sys
from pathlib import Path

import bnerkit as bk

PACKAGE = Path(bk.__file__).parent
LAYERS = ["core", "data", "predict", "engines", "study", "report"]


def imports(path):
    """Yield the dotted names that a module imports at run time."""
    tree = ast.parse(path.read_text(encoding="utf-8"))
    tree.body = [
        n for n in tree.body if not (isinstance(n, ast.If) and "TYPE_CHECKING" in ast.dump(n.test))
    ]
    for node in ast.walk(tree):
        if isinstance(node, ast.Import):
            yield from (alias.name.split(".") for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            base = path.relative_to(PACKAGE.parent).parts[: -node.level] if node.level else ()
            yield [*base, *(node.module or "").split(".")]


def test_imports_point_up_the_layers_and_heavy_libraries_stay_in_their_engines():
    checked = 0
    for path in PACKAGE.rglob("*.py"):
        place = path.relative_to(PACKAGE).parts
        for name in imports(path):
            if name[0] == "bnerkit" and name[1] in LAYERS and place[0] in LAYERS:
                assert LAYERS.index(name[1]) <= LAYERS.index(place[0]), (place, name)
                checked += 1
            if name[0] in {"pymc", "pytensor", "arviz", "nutpie"}:
                assert place[:2] == ("engines", "bayes"), (place, name)
            if name[0] == "statsmodels":
                assert place == ("engines", "univariate.py")
    assert checked > 100


def test_a_likelihood_analysis_loads_no_heavy_library():
    script = (
        "import sys, bnerkit as bk\n"
        "assert 'pandas' not in sys.modules\n"
        "model, population, _ = bk.ModelScenario(domains=5).draw(1)\n"
        "bk.compare(bk.fit_reml(model).predict(population, bootstrap=2), bk.direct(model))\n"
        "heavy = {'pymc', 'arviz', 'nutpie', 'statsmodels', 'matplotlib', 'numba'}\n"
        "print(*heavy & set(sys.modules))"
    )
    assert subprocess.check_output([sys.executable, "-c", script], text=True).strip() == ""


def test_every_public_name_loads_and_is_documented():
    assert {"Model", "Population", "fit_reml", "fit_bayes", "validate"} <= set(bk.__all__)
    reference = (Path(__file__).parents[1] / "docs" / "reference.md").read_text(encoding="utf-8")
    for name in bk.__all__:
        assert getattr(bk, name).__doc__, name
        assert f"`{name}" in reference, name
