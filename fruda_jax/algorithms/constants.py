"""Constants that the report shares with the maths, kept apart so that it need not import JAX."""

import math

CROSS_ENTROPY_CONSTANT = math.sqrt(2)  # theta_CE, of the loss in the logits; see BUILD_NOTES.md
