"""SHOT: Liang, Hu and Feng (2020), "Do We Really Need to Access the Source Data? Source Hypothesis
Transfer for Unsupervised Domain Adaptation", arXiv 2002.08546.

Under the frozen classifier, the encoder makes each prediction confident and the predictions diverse
(information maximisation), and learns pseudo-labels from the nearest class centroids.
"""

import jax
import jax.numpy as jnp
import numpy as np

from fruda_jax.extend import Batch, Method

BETA = 0.3  # the weight of the pseudo-labels; the paper has 0.1 for digits


def loss(batch: Batch) -> jax.Array:
    probabilities, logs = jax.nn.softmax(batch.logits), jax.nn.log_softmax(batch.logits)
    entropy = -(probabilities * logs).sum(axis=1).mean()
    marginal = probabilities.mean(axis=0)
    diversity = (marginal * jnp.log(marginal + 1e-8)).sum()
    return entropy + diversity - BETA * (batch.pseudo_labels * logs).sum(axis=1).mean()


def nearest_centroids(features: np.ndarray, probabilities: np.ndarray) -> np.ndarray:
    """Returns one-hot pseudo-labels from the nearest class centroid, by cosine distance.

    The first pass weights the centroids by the predictions, and the second by the first's labels.
    """
    members = probabilities
    for _ in range(2):
        centroids = members.T @ features  # a cosine needs no division by the classes' sizes
        lengths = np.linalg.norm(centroids, axis=1)
        closeness = np.where(lengths > 0, features @ centroids.T / (lengths + 1e-12), -np.inf)
        members = np.eye(len(centroids), dtype=np.float32)[closeness.argmax(axis=1)]
    return members


METHOD = Method(loss, pseudo_labels=nearest_centroids)
