"""Where the manual is, and the Python code in its pages."""

import re
from pathlib import Path

ROOT = Path(__file__).parents[1]


def code_of(page):
    return re.findall(r"^```python\n(.*?)^```", page.read_text(encoding="utf-8"), re.M | re.S)
