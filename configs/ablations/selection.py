"""Compares the methods of selecting a collaborator, on each benchmark and order.

Accuracy is taken on arrival, as in the paper.
"""

from fruda_jax.sweeps.columns import columns
from fruda_jax.sweeps.plan import Ablation, Column

BENCHMARKS = "rmnist", "digits", "office_caltech", "mic2mic", "domainnet"
COLUMNS = {
    f"{name}_{order}": Column(f"{name}:{preset}")
    for name in BENCHMARKS
    for order, preset in ((1, ""), (2, "order2"))
}
PUBLISHED = {
    "none": (34.65, 35.54, 59.59, 72.09, 66.40, 85.25, 76.45, 75.83, 26.12, 28.32),
    "random": (28.66, 37.11, 62.77, 69.13, 69.18, 80.1, 80.17, 77.34, 20.66, 28.15),
    "source": (47.14, 49.08, 64.89, 79.87, 67.77, 90.62, 80.86, 79.91, 33.51, 36.44),
    "previous": (),
    "multi": (40.51, 42.73, 60.94, 75.91, 68.90, 82.17, 76.90, 79.0, 18.41, 25.46),
    "pad": (93.51, 74.14, 70.09, 83.07, 69.37, 90.62, 80.34, 80.02, 35.03, 36.0),
    "ocs": (97.08, 81.72, 73.01, 85.31, 74.56, 90.62, 81.43, 81.81, 37.10, 35.46),
    "expected": (),
}


def get_config(presets: str = "") -> Ablation:
    return Ablation(
        "Selection method by benchmark and order",
        rows={method: {"selection.method": method, "revisit": False} for method in PUBLISHED},
        columns=columns(presets, COLUMNS),
        metrics=["mean_accuracy_on_arrival"],
        published={
            (method, column): figure
            for method, figures in PUBLISHED.items()
            for column, figure in zip(COLUMNS, figures, strict=False)
        },
    )
