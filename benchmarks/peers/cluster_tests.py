"""Read many store tests with the cluster-experiments package.

cluster_tests.py TESTS RESULTS

TESTS has a row for each `test` and store: its `arm`, and the logarithms of its mean weekly takings `during`
the test and in the `last_4`, `last_13` and `last_52` weeks before.
"""

import sys

import numpy as np
import pandas as pd
from cluster_experiments import OLSAnalysis

PAST = ["last_4", "last_13", "last_52"]
SETTINGS = {
    "one covariate": {"covariates": ["last_13"]},
    "three covariates": {"covariates": PAST},
    "three, with pooled variance": {"covariates": PAST, "cov_type": "nonrobust"},
}

rows = []
for name, settings in SETTINGS.items():
    analysis = OLSAnalysis(target_col="during", treatment_col="arm", treatment="treated", **settings)
    for _, stores in pd.read_csv(sys.argv[1]).groupby("test"):
        result = analysis.get_inference_results(stores, alpha=0.1)
        rows.append([name, *np.expm1([result.ate, result.conf_int.lower, result.conf_int.upper])])
pd.DataFrame(rows, columns=["method", "lift", "low", "high"]).to_csv(sys.argv[2], index=False)
