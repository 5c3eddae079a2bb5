"""The peer of `benchmarks.classical`: pyRiemann under ``cross_val_score``. It never loads JAX."""

import json
from pathlib import Path
from typing import Literal

import numpy as np
import tyro
from pyriemann.estimation import Covariances
from pyriemann.spatialfilters import CSP
from pyriemann.tangentspace import TangentSpace
from sklearn.discriminant_analysis import LinearDiscriminantAnalysis
from sklearn.linear_model import LogisticRegression
from sklearn.model_selection import cross_val_score
from sklearn.pipeline import make_pipeline


def main(model: Literal["riemann", "csp"], case: Path, n_jobs: int, out: Path, /) -> None:
    saved = np.load(case)
    steps = {
        "riemann": (TangentSpace(), LogisticRegression(max_iter=1000)),
        "csp": (CSP(6), LinearDiscriminantAnalysis()),
    }
    pipeline = make_pipeline(Covariances("lwf"), *steps[model])
    folds = [(train + held, test) for train, held, test in json.loads(str(saved["folds"]))]
    x, labels = saved["x"].astype(float), saved["label"]
    np.save(out, cross_val_score(pipeline, x, labels, cv=folds, n_jobs=n_jobs, error_score="raise"))


if __name__ == "__main__":
    tyro.cli(main)
