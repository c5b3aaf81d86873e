"""Reference implementations: the method in the paper's notation, slow and short.

Start with ``likelihood.py``, and then read ``ebp.py``. Together they are the paper's whole method.

    likelihood.py         the likelihood, the estimate of beta, and the predicted random effects
    ebp.py                the empirical best predictor, by simulating every unit
    weighted.py           both of those with design weights
    halves_and_scales.py  partly observed responses, and domain-specific error variances
    zeros.py              the logistic model for responses that can be exactly zero
    extended_ebp.py       the predictor with the options of the last two files

They import nothing else of bnerkit, so `validate` and the tests can check the fast code by them.
"""
