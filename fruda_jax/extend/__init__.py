"""The interface for your own methods. Each plugs in as one file; docs/extending.md has examples.

=====================================  =========================================================
Config field                           What the file defines
=====================================  =========================================================
adapt.method                           METHOD, a `Method`: a loss that needs no peer
adapt.objective                        OBJECTIVE, an `Objective`: an adversarial loss for DILS
selection.method                       score(candidates), of `Candidates`; the least wins
source.optimiser, adapt.optimiser      optimiser(rate), which returns an Optax optimiser
data.reader                            read(root, domain), which returns an `ArrayData`
=====================================  =========================================================

The files in fruda_jax/baselines/ use nothing else.
"""

from fruda_jax.algorithms.alignment.profile import Profile
from fruda_jax.algorithms.fruda.ocs import Candidates
from fruda_jax.algorithms.objectives import Objective
from fruda_jax.algorithms.training.unsupervised import Batch, Method
from fruda_jax.data.readers import ArrayData

__all__ = ["ArrayData", "Batch", "Candidates", "Method", "Objective", "Profile"]
