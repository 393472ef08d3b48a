"""The two regressors beside scikit-learn's KernelRidge with a 5-fold search over 13 penalties."""

from __future__ import annotations

from statistics import geometric_mean

import numpy as np
from sklearn.kernel_ridge import KernelRidge
from sklearn.model_selection import GridSearchCV

from benchmarks.common import parser, print_table, save, timed
from benchmarks.tasks import table_tasks
from ntkstop.sklearn import KernelRegressor, RandomFeatureRegressor


def compare(split, seed):
    x, y, x_test, y_test = (
        part.double().numpy() for part in (split.x, split.y, split.x_test, split.y_test)
    )

    def score(estimator):
        seconds, _ = timed(lambda: estimator.fit(x, y))
        return np.mean((estimator.predict(x_test) - y_test) ** 2), seconds

    penalties = {"alpha": np.logspace(-6, 2, 13)}
    search = GridSearchCV(KernelRidge(kernel="rbf"), penalties, scoring="neg_mean_squared_error")
    (rival, rival_seconds), (kernel, seconds) = score(search), score(KernelRegressor())
    return {
        "kernel MSE ratio": kernel / rival,
        "features MSE ratio": score(RandomFeatureRegressor(random_state=seed))[0] / rival,
        "kernel speed-up": rival_seconds / seconds,
    }


def averaged(rows):
    return {key: geometric_mean(row[key] for row in rows) for key in rows[0] if key != "table"}


def main():
    arguments = parser(__doc__).parse_args()
    seeds = range(1 if arguments.quick else 3)
    rows = [
        {"table": name, **averaged([compare(task(seed), seed) for seed in seeds])}
        for name, task in table_tasks(arguments.data).items()
    ]
    rows.append({"table": "geometric mean", **averaged(rows)})
    print_table(rows)
    save(arguments.out, "estimators", {"tables": rows})


if __name__ == "__main__":
    main()
