"""Answers from other programs, and how to compare ours with them.

`NLME` is from R 4.2.2 with nlme 3.1-162, on the stacked data: a general 2 x 2 random effect,
``varIdent`` by response and ``corSymm`` within the unit (comparisons/nlme.R fits that model).
The corn and soybean figures are for the data of Battese, Harter and Fuller (1988).
"""

import numpy as np

import bnerkit as bk

NLME = {
    "vietnam": {
        "loglik": -6679.943876,
        "theta": "0.0477161 0.188353 0.796896 0.116221 0.329275 0.547609",
        "beta": "7.7278 0.147645 0.0261332 -0.0447571 0.314614 "
        "7.16661 0.164876 0.0512843 -0.105799 0.89446",
        "se": "0.0257037 0.00242024 0.00115177 0.0127618 0.0366184 "
        "0.0476242 0.0040858 0.00194862 0.0216189 0.0714756",
    },
    "vietnam_ml": {
        "loglik": -6641.338865,
        "theta": "0.0471631 0.186236 0.797106 0.116163 0.329108 0.547606",
        "beta": "7.72789 0.147644 0.0261341 -0.0448797 0.314544 "
        "7.16675 0.164887 0.0512778 -0.106 0.894366",
        "se": "0.0256205 0.00241944 0.00115132 0.0127564 0.0364308 "
        "0.0474548 0.00408456 0.00194795 0.0216111 0.0711085",
    },
    "vietnam_diff": {
        "loglik": -7717.313570,
        "theta": "0.0767464 0.373353 0.853925 0.13899 0.433886 0.616713",
        "beta": "8.23059 0.0928231 0.0398188 8.18037 0.0324189 -0.0738203 0.00315066",
        "se": "0.0239806 0.00207679 0.0246902 0.0577108 0.00191997 0.0193275 0.000560207",
    },
    "corn37": {
        "loglik": -316.160176,
        "theta": "47.4832 244.438 -0.99999 309.208 183.907 -0.27924",
        "beta": "22.5576 0.352315 -0.0294376 -16.0769 0.0272655 0.496649",
        "se": "30.4818 0.0636698 0.0663506 26.4973 0.0556364 0.0576033",
    },
    "corn36": {
        "loglik": -299.803313,
        "theta": "140.691 256.562 -0.392163 147.068 188.42 -0.485992",
        "beta": "51.0202 0.328939 -0.13472 -15.8487 0.0292339 0.491737",
        "se": "24.4009 0.0498563 0.0551755 28.121 0.0573041 0.0636282",
    },
}

# R sae 1.3, eblupBHF, on all 37 segments: var u, var e, log-likelihood, and the county EBLUPs.
SAE = {
    "CornHec": (
        63.3149,
        297.7128,
        -161.005759,
        "122.5825 123.5274 113.0343 114.9901 137.2660 108.9807 "
        "116.4839 122.7711 111.5648 124.1565 112.4626 131.2515",
    ),
    "SoyBeansHec": (
        248.1386,
        183.0204,
        -158.352379,
        "78.4296 94.5268 87.2138 80.8304 66.0435 113.7562 "
        "97.9433 112.3832 109.7457 100.6866 119.1421 74.8621",
    ),
}


def numbers(text):
    return [float(word) for word in text.split()]


def parameters_of(fit):
    """Return a one-response fit's parameters in the order of the ``*_fit.csv`` files."""
    return np.r_[fit.beta, fit.cov_u.iloc[0], fit.cov_e.iloc[0]]


def emdi_indicators(response="eqIncome", line=10885.33):
    """Return emdi's indicators under its names, except the quintile share, which we lack."""
    quantiles = {"Median" if p == 50 else f"Quantile_{p}": p / 100 for p in (10, 25, 50, 75, 90)}
    return [
        bk.Additive("Mean", lambda z: z),
        bk.head_count(response, line, name="Head_Count"),
        bk.poverty_gap(response, line, name="Poverty_Gap"),
        bk.gini(response, name="Gini"),
        *(bk.quantile(response, p, name=name) for name, p in quantiles.items()),
    ]


def monte_carlo_errors(ours, theirs, their_draws, our_draws=np.inf, exact=()):
    """Return ours less theirs in Monte Carlo standard errors, by domain and indicator.

    ``ours`` are plug-in estimates, so their rmse is the spread of one draw. Those named in
    ``exact`` are closed forms, and the rest average ``our_draws`` draws.
    """
    estimates = ours.wide()
    assert set(estimates.index) == set(theirs.index)
    noise = np.sqrt(1 / their_draws + ~estimates.columns.isin(exact) / our_draws)
    return (estimates - theirs[estimates.columns]) / (ours.wide("rmse") * noise)


def assert_only_noise(errors):
    """Each indicator's errors are independent standard normals: no outlier, bias or excess."""
    domains, values = len(errors), errors.to_numpy()
    assert np.abs(values).max() < 4.5
    assert np.abs(values.mean(0)).max() < 4 / np.sqrt(domains)
    assert np.sqrt((values**2).mean(0)).max() < 1 + 4 / np.sqrt(2 * domains)
