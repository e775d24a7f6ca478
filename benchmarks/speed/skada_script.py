"""The script that a user of skada would write for a table's sites.

Its arguments are ROOT SOURCE,TARGET,...
"""

import sys
from pathlib import Path

import numpy as np
from skada import LinearOTMapping
from sklearn.linear_model import LogisticRegression
from sklearn.preprocessing import StandardScaler

root, names = Path(sys.argv[1]), sys.argv[2].split(",")
source, *targets = (np.load(root / f"{name}.npz") for name in names)
scaler = StandardScaler().fit(source["x"])
labelled, accuracies = scaler.transform(source["x"]).clip(-5, 5), []
for target in targets:
    samples = scaler.transform(target["x"]).clip(-5, 5)
    labels = np.append(source["y"], np.full(len(samples), -1))
    domains = np.repeat([1, -2], [len(labelled), len(samples)])
    model = LinearOTMapping(LogisticRegression(max_iter=200))
    model.fit(np.vstack([labelled, samples]), labels, sample_domain=domains)
    predicted = model.predict(samples, sample_domain=domains[len(labelled) :])
    accuracies.append(np.mean(predicted == target["y"]))
print(f"{100 * np.mean(accuracies):.1f}")
