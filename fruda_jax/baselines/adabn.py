"""AdaBN: Li, Wang, Shi, Liu and Hou (2016), "Revisiting Batch Normalization For Practical Domain
Adaptation", arXiv 1603.04779.

Each batch normalisation layer takes the target's own mean and variance, and nothing is trained.
Every method ends with that step, so AdaBN is the method with no loss.
"""

from fruda_jax.extend import Method

METHOD = Method(loss=None)
