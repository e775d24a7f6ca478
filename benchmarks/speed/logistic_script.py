"""The script that a user of pandas and scikit-learn would write for a table's sites.

Its arguments are ROOT SOURCE,TARGET,...
"""

import sys
from pathlib import Path

import pandas as pd
from sklearn.linear_model import LogisticRegressionCV
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler

root, names = Path(sys.argv[1]), sys.argv[2].split(",")
source, *targets = (pd.read_csv(root / f"{name}.csv") for name in names)
labels = source.pop("label")
model = make_pipeline(StandardScaler(), LogisticRegressionCV(max_iter=1000)).fit(source, labels)
for target in targets:
    print(f"{100 * model.score(target[source.columns], target['label']):.1f}")
