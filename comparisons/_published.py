"""Figures from Esteban, Lombardía, López-Vizcaíno, Morales and Pérez, arXiv:2012.00054."""

import pandas as pd

A, R = "mean_of_ratios", "ratio_of_means"
RATIOS = [A, R]
SAMPLE_SIZES = [10, 25, 50, 100]
BOOTSTRAP_SIZES = [50, 100, 200, 300, 400]

# Tables 5.1 and 5.2, by (D, indicator): AB, RE, RAB and RRE, each for the four sample sizes.
_SIMULATION_1 = {
    (25, A): "7 7 4 2  142 89 60 39  1383 1348 877 497  28523 17977 12271 8049",
    (25, R): "22 14 10 10  341 244 188 139  4534 2998 2163 2068  70479 51039 39724 29803",
    (50, A): "7 5 4 2  143 90 62 39  1475 944 809 420  28817 18205 12523 7920",
    (50, R): "18 14 11 7  336 242 190 142  3783 2885 2310 1376  70344 50821 39981 29698",
    (100, A): "8 5 3 2  141 89 62 39  1516 1033 678 485  28452 17948 12542 7899",
    (100, R): "23 14 11 8  333 235 191 140  4773 2867 2330 1658  70110 49162 39954 29319",
    (200, A): "8 5 4 2  141 90 62 39  1544 933 762 434  28288 18007 12416 7883",
    (200, R): "21 14 11 8  328 240 190 141  4476 2824 2223 1665  68930 50264 39642 29435",
}
SIMULATION_1 = pd.DataFrame(
    [
        (domains, indicator, measure, size, int(text.split()[4 * i + j]) / 1e4)
        for (domains, indicator), text in _SIMULATION_1.items()
        for i, measure in enumerate(["AB", "RE", "RAB", "RRE"])
        for j, size in enumerate(SAMPLE_SIZES)
    ],
    columns=["D", "indicator", "measure", "n", "published"],
)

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
SIMULATION_2 = pd.DataFrame(
    [
        (indicator, measure, size, value)
        for (indicator, measure), values in _SIMULATION_2.items()
        for size, value in zip(BOOTSTRAP_SIZES, values, strict=True)
    ],
    columns=["indicator", "measure", "B", "published"],
)

# The application's fitted variance parameters, as options of bk.ModelScenario.
SPAIN = {
    "beta": ((-0.8, -0.36), (0.83, -0.39)),
    "var_u": (0.013, 0.018),
    "rho_u": 0.614,
    "var_e": (0.451, 0.318),
    "rho_e": 0.377,
}
