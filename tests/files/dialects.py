"""Synthetic tables as text, in random dialects, encodings, line ends and number formats."""

import numpy as np

WORDS = ["north", "south", "León", "a b", "NA", "x;y", "x,y", 'TV 32"', 'a "b" c', "Total"]
BREAKS = ["two\nlines", "a\rb", "a\r\n,\nb", '"\n"']
STRAYS = [
    "4+",
    "refused",
    "NA",
    ".",
    "",
    "-99",
    "1e3",
    "07",
    "1.234",
    "1,234",
    "12,5",
    "0.5",
    "$12",
]
ENCODINGS = ["utf-8"] * 4 + ["utf-8-sig", "cp1252", "cp1252", "cp1250", "gbk", "utf-16"]


def pick(rng, options):
    return options[rng.integers(len(options))]


def _column(rng, rows, decimal, grouping):
    kind = pick(rng, ["small", "large", "large", "fraction", "ids", "codes", "truth", "words"])
    if kind == "large":
        # Only the last rows show what the mark in 450.000 means.
        values = np.sort(rng.integers(1000, pick(rng, [900_000, 1_050_000]), rows))
        cells = [f"{x:,}".replace(",", grouping) for x in values]
    elif kind == "fraction":
        digits = pick(rng, [1, 3, 3, 6])
        cells = [f"{x:.{digits}f}".replace(".", decimal) for x in np.sort(rng.normal(2, 1, rows))]
    elif kind == "words":
        words = rng.choice(WORDS + BREAKS * (rng.random() < 0.4), rng.integers(1, 6))
        cells = [x + str(k) * (len(words) == 5) for k, x in enumerate(rng.choice(words, rows))]
    else:
        values = {
            "small": rng.integers(1, 5, rows),
            "ids": rng.permutation(rows),
            "codes": [f"{x:02d}" for x in np.sort(rng.integers(8, 40, rows))],
            "truth": rng.choice(["TRUE", "FALSE"], rows),
        }
        cells = [str(x) for x in values[kind]]
    if rng.random() < 0.3:
        stray, start = pick(rng, STRAYS), rng.integers(rows)
        for row in range(start, min(start + pick(rng, [1, 2, 8]), rows)):
            cells[row] = stray
    return cells


def text_file(seed):
    """Return a file's bytes, and options with which to read it. Some files are faulty."""
    rng = np.random.default_rng(seed)
    sep, end = pick(rng, ",,;;\t| "), pick(rng, ["\n", "\n", "\r\n", "\r", "\r\r\n"])
    decimal, grouping = pick(rng, [(".", ","), (",", "."), (".", ""), (",", " "), (".", "'")])
    rows, width = rng.integers(20, 70), rng.integers(1, 5)
    table = list(zip(*(_column(rng, rows, decimal, grouping) for _ in range(width)), strict=True))
    names = [f"c{k}" + "é" * (rng.random() < 0.1) for k in range(width)]
    always, spaces = rng.random() < 0.25, pick(rng, [0, 0, 0, 0, 1, 2])

    def field(text):
        if always or any(x in text for x in (sep, "\n", "\r")) or text.startswith('"'):
            return '"' + text.replace('"', '""') + '"'
        return text

    lines = [(sep + " " * spaces).join(map(field, row)) for row in [names, *table]]
    if rng.random() < 0.1:  # R's row names
        lines[1:] = [f'"{k + 1}"{sep}{line}' for k, line in enumerate(lines[1:])]
    for _ in range(pick(rng, [0, 0, 0, 1, 2])):
        row = rng.integers(12, len(lines))
        line = lines[row]
        lines[row] = pick(
            rng,
            [
                *(line + end + blank for blank in ("", sep * (width - 1), "  ", "\x1a")),
                *(line + x for x in (sep, sep + "9", '"', " ")),
                *(x + line for x in ('"', " ", "\ufeff", '"a"')),
            ],
        )
    above = pick(rng, [[], [], [], ["Census, 2020", ""], [f"sep={sep}"]])
    below = pick(rng, ["", end, end, end * 3, end + "\x1a", end + sep.join(["Total"] * width)])
    encoding, options = pick(rng, ENCODINGS), {}
    raw = (end.join(above + lines) + below).encode(encoding, errors="ignore")
    if encoding == "utf-8" and rng.random() < 0.15:
        raw = b"\xf3".join(raw.rsplit("ó".encode(), 1))
    if encoding in ("cp1250", "gbk") or rng.random() < 0.1:
        options["encoding"] = encoding
    choices = {
        "sep": sep,
        "decimal": decimal,
        "missing": ["-99", "refused"],
        "codes": names[:1],
        "header_row": len(above) * (2 if end == "\r\r\n" else 1) + 1,
    }
    options |= {name: value for name, value in choices.items() if rng.random() < 0.2}
    return raw, options | {"columns": names[: rng.integers(1, width + 1)]}
