"""Reading a population that may be too large to hold, one piece at a time.

Read ``counting.py`` first and then ``coding.py``: they are the two passes over the rows. A small
table goes through the same code, as a single piece.

    counting.py  the first pass: which domains, clusters and groups there are, and how large
    coding.py    the second pass: from covariates to cells
    coder.py     the second pass's work on one piece
    bins.py      representative cells for domains with very many distinct rows
    thinning.py  a systematic sample of the rows, where bins cannot be used
    passes.py    running a function over the pieces, perhaps in parallel
"""
