"""The methods that regression.py compares with. skada and di-PLS see both sites' samples.

diPLSlib is under the GPL. It is only called here, and is no dependency of the package.
"""

import contextlib
import io
import warnings
from collections import defaultdict

import numpy as np
import skada
from diPLSlib.models import DIPLS
from sklearn.cross_decomposition import PLSRegression
from sklearn.ensemble import HistGradientBoostingRegressor
from sklearn.linear_model import Ridge, RidgeCV
from sklearn.model_selection import GridSearchCV
from sklearn.preprocessing import StandardScaler

PENALTIES, MOST_COMPONENTS = np.logspace(-5, 4, 19), 15
SKADA = {"skada LinearOTMapping": skada.LinearOTMapping, "skada CORAL": skada.CORAL}
Data = tuple[np.ndarray, np.ndarray]


def errors(source: Data, *targets: Data) -> dict[str, list[float]]:
    """Returns each method's RMSE over the labels' standard deviation, at each target.

    Hyperparameters are tuned on the source.
    """
    warnings.simplefilter("ignore")
    scaler, labels = StandardScaler().fit(source[0].astype(float)), source[1]
    scaled, found = scaler.transform(source[0].astype(float)), defaultdict(list)
    ridge = RidgeCV(PENALTIES).fit(scaled, labels)
    trees = HistGradientBoostingRegressor(random_state=0).fit(scaled, labels)
    sizes = {"n_components": range(1, 1 + min(MOST_COMPONENTS, np.linalg.matrix_rank(scaled)))}
    components = (
        GridSearchCV(PLSRegression(), sizes).fit(scaled, labels).best_params_["n_components"]
    )
    for samples, truth in targets:
        samples = scaler.transform(samples.astype(float))
        predictions = {"ridge": ridge.predict(samples), "boosted trees": trees.predict(samples)}
        sites = np.r_[np.full(len(scaled), 1), np.full(len(samples), -2)]
        hidden = np.r_[labels, np.full(len(samples), np.nan)]
        for name, method in SKADA.items():
            model = method(Ridge(ridge.alpha_))
            model.fit(np.vstack([scaled, samples]), hidden, sample_domain=sites)
            predictions[name] = model.predict(samples, sample_domain=sites[len(scaled) :])
        with contextlib.redirect_stdout(io.StringIO()):
            model = DIPLS(components, heuristic=True).fit(scaled, labels[:, None], scaled, samples)
            predictions["di-PLS"] = model.predict(samples).ravel()
        for name, predicted in predictions.items():
            found[name].append(float(np.sqrt(np.mean(np.square(predicted - truth))) / truth.std()))
    return found
