"""Fits that were made by another program, such as R, SAS, Stata or statsmodels.

Read `reported.py` first.

- `reported.py`: reads the program's figures into a `Claim`, in our order and coding.
- `mixedlm.py`: takes those figures from a statsmodels result.
- `fingerprints.py`: recognises the program's design matrix from sums, whatever its labels.
- `differences.py`: says if it fitted other rows, responses, domains or covariates.
- `naming.py`: matches its labels for responses and coefficients to the model's.
- `causes.py`: if the fit fails its checks, looks for the mistake behind that.
"""
