"""Figures from Esteban, Lombardía, López-Vizcaíno, Morales and Pérez, arXiv:2012.00054.

The paper estimates two ratios in each domain d. A_d is the mean over its units of z1 / (z1 + z2),
and R_d is the total of z1 over the total of z1 + z2. Its four measures are averages over the
domains: the absolute bias AB, the root MSE RE, and RAB and RRE, which are those two in percent of
the true value.
"""

import pandas as pd

A = "mean_of_ratios"
R = "ratio_of_means"
RATIOS = [A, R]
SAMPLE_SIZES = [10, 25, 50, 100]
BOOTSTRAP_SIZES = [50, 100, 200, 300, 400]

# Tables 5.1 and 5.2, by the number of domains and the indicator, for the four sample sizes.
_SIMULATION_1 = {
    (25, A): {
        "AB": [0.0007, 0.0007, 0.0004, 0.0002],
        "RE": [0.0142, 0.0089, 0.0060, 0.0039],
        "RAB": [0.1383, 0.1348, 0.0877, 0.0497],
        "RRE": [2.8523, 1.7977, 1.2271, 0.8049],
    },
    (25, R): {
        "AB": [0.0022, 0.0014, 0.0010, 0.0010],
        "RE": [0.0341, 0.0244, 0.0188, 0.0139],
        "RAB": [0.4534, 0.2998, 0.2163, 0.2068],
        "RRE": [7.0479, 5.1039, 3.9724, 2.9803],
    },
    (50, A): {
        "AB": [0.0007, 0.0005, 0.0004, 0.0002],
        "RE": [0.0143, 0.0090, 0.0062, 0.0039],
        "RAB": [0.1475, 0.0944, 0.0809, 0.0420],
        "RRE": [2.8817, 1.8205, 1.2523, 0.7920],
    },
    (50, R): {
        "AB": [0.0018, 0.0014, 0.0011, 0.0007],
        "RE": [0.0336, 0.0242, 0.0190, 0.0142],
        "RAB": [0.3783, 0.2885, 0.2310, 0.1376],
        "RRE": [7.0344, 5.0821, 3.9981, 2.9698],
    },
    (100, A): {
        "AB": [0.0008, 0.0005, 0.0003, 0.0002],
        "RE": [0.0141, 0.0089, 0.0062, 0.0039],
        "RAB": [0.1516, 0.1033, 0.0678, 0.0485],
        "RRE": [2.8452, 1.7948, 1.2542, 0.7899],
    },
    (100, R): {
        "AB": [0.0023, 0.0014, 0.0011, 0.0008],
        "RE": [0.0333, 0.0235, 0.0191, 0.0140],
        "RAB": [0.4773, 0.2867, 0.2330, 0.1658],
        "RRE": [7.0110, 4.9162, 3.9954, 2.9319],
    },
    (200, A): {
        "AB": [0.0008, 0.0005, 0.0004, 0.0002],
        "RE": [0.0141, 0.0090, 0.0062, 0.0039],
        "RAB": [0.1544, 0.0933, 0.0762, 0.0434],
        "RRE": [2.8288, 1.8007, 1.2416, 0.7883],
    },
    (200, R): {
        "AB": [0.0021, 0.0014, 0.0011, 0.0008],
        "RE": [0.0328, 0.0240, 0.0190, 0.0141],
        "RAB": [0.4476, 0.2824, 0.2223, 0.1665],
        "RRE": [6.8930, 5.0264, 3.9642, 2.9435],
    },
}

# Tables 5.3 (times 1,000) and 5.4 (percent), for the five numbers of bootstrap replicates.
_SIMULATION_2 = {
    (A, "AB"): [0.0224, 0.0209, 0.0212, 0.0209, 0.0209],
    (R, "AB"): [0.1055, 0.0989, 0.1026, 0.1015, 0.1004],
    (A, "RE"): [0.0592, 0.0470, 0.0396, 0.0371, 0.0349],
    (R, "RE"): [0.3307, 0.2549, 0.2086, 0.1936, 0.1818],
    (A, "RAB"): [10.470, 9.854, 10.055, 9.840, 9.796],
    (R, "RAB"): [9.515, 8.968, 9.312, 9.163, 9.087],
    (A, "RRE"): [28.950, 22.899, 19.247, 17.902, 16.821],
    (R, "RRE"): [29.673, 22.915, 18.788, 17.416, 16.368],
}

# The application's fitted variance parameters, as options of bk.ModelScenario.
SPAIN = {
    "beta": ((-0.8, -0.36), (0.83, -0.39)),
    "var_u": (0.013, 0.018),
    "rho_u": 0.614,
    "var_e": (0.451, 0.318),
    "rho_e": 0.377,
}


def published_simulation_1():
    """Return the figures of Simulation 1, one to a row."""
    rows = []
    for (domains, indicator), measures in _SIMULATION_1.items():
        for measure, values in measures.items():
            for sample_size, value in zip(SAMPLE_SIZES, values, strict=True):
                rows.append((domains, indicator, measure, sample_size, value))
    return pd.DataFrame(rows, columns=["D", "indicator", "measure", "n", "published"])


def published_simulation_2():
    """Return the figures of Simulation 2, one to a row."""
    rows = []
    for (indicator, measure), values in _SIMULATION_2.items():
        for bootstrap_size, value in zip(BOOTSTRAP_SIZES, values, strict=True):
            rows.append((indicator, measure, bootstrap_size, value))
    return pd.DataFrame(rows, columns=["indicator", "measure", "B", "published"])


def both_ratios(z1, z2):
    """Return A_d and R_d, from arrays whose last axis holds the units of a domain."""
    total = z1 + z2
    mean_of_ratios = (z1 / total).mean(axis=-1)
    ratio_of_means = z1.sum(axis=-1) / total.sum(axis=-1)
    return mean_of_ratios, ratio_of_means
