"""The methods that suite.py compares with. Unlike ours, skada's see both sites' samples."""

import warnings

import numpy as np
import skada
from sklearn.decomposition import PCA
from sklearn.linear_model import LogisticRegression
from sklearn.metrics import balanced_accuracy_score
from sklearn.model_selection import GridSearchCV

PENALTIES = {"C": [1e-3, 1e-2, 1e-1, 1, 10]}
COMPONENTS, MOST_SAMPLES, DEVIATIONS = 128, 2000, 5
SKADA = {
    "LinearOTMapping": skada.LinearOTMapping,
    "CORAL": skada.CORAL,
    "SubspaceAlignment": skada.SubspaceAlignment,
}
Data = tuple[np.ndarray, np.ndarray]


def scores(source: Data, *targets: Data) -> dict[str, list[list[float]]]:
    """Returns each method's accuracy and balanced accuracy at each target, in %."""
    warnings.simplefilter("ignore")  # about convergence, and classes that a site lacks
    scaled, *others = _scaled(source[0], *(samples for samples, _ in targets))
    labels = source[1]
    search = GridSearchCV(LogisticRegression(max_iter=200), PENALTIES, cv=3).fit(scaled, labels)
    found: dict[str, list[list[float]]] = {name: [] for name in ("logistic", *SKADA)}
    scaled, labels = scaled[:MOST_SAMPLES], labels[:MOST_SAMPLES]
    for samples, (_, truth) in zip(others, targets, strict=True):
        predictions = {"logistic": search.predict(samples)}
        both = np.vstack([scaled, samples[:MOST_SAMPLES]])
        if both.shape[1] > COMPONENTS:
            components = PCA(min(COMPONENTS, len(scaled), len(samples)), random_state=0).fit(both)
            both, samples = components.transform(both), components.transform(samples)
        is_source = np.arange(len(both)) < len(scaled)
        hidden = np.append(labels, np.full(len(both) - len(scaled), -1))
        for name, method in SKADA.items():
            model = method(LogisticRegression(max_iter=200, **search.best_params_))
            model.fit(both, hidden, sample_domain=np.where(is_source, 1, -2))
            predictions[name] = model.predict(samples, sample_domain=np.full(len(samples), -2))
        for name, predicted in predictions.items():
            pair = np.mean(predicted == truth), balanced_accuracy_score(truth, predicted)
            found[name].append([100 * float(share) for share in pair])
    return found


def _scaled(*domains: np.ndarray) -> list[np.ndarray]:
    """Standardises and clips every domain by the means and standard deviations of the source.

    Sparse counts first get a logarithm, and a floor under their standard deviation.
    """
    flat = [samples.reshape(len(samples), -1).astype(float) for samples in domains]
    counts = min(samples.min() for samples in flat) >= 0 and np.mean(flat[0] == 0) > 0.9
    flat = [np.log1p(samples) if counts else samples for samples in flat]
    mean, spread = flat[0].mean(axis=0), flat[0].std(axis=0)
    spread = np.maximum(spread, np.median(spread)) if counts else np.where(spread > 0, spread, 1)
    return [((samples - mean) / spread).clip(-DEVIATIONS, DEVIATIONS) for samples in flat]
