"""CADA (Zou et al. 2019): both encoders move, then the classifier is trained again."""

from fruda_jax.algorithms.objectives import adda

OBJECTIVE = adda.OBJECTIVE._replace(moves_collaborator=True)
