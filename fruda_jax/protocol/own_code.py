"""Tries the user's plug-ins before anything is trained, so that a faulty one costs no run."""

from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from fruda_jax.algorithms.fruda import dils, distances, ocs
from fruda_jax.algorithms.training import sgd
from fruda_jax.config import plugins
from fruda_jax.config.values import flat_values
from fruda_jax.models import normalisation
from fruda_jax.models.network import Model, as_float
from fruda_jax.protocol.hop import local
from fruda_jax.protocol.selection.candidates import require_scores
from fruda_jax.protocol.site import Site
from fruda_jax.runtime.errors import UserError

KEY: Any = np.zeros(2, np.uint32)
TRIED_SAMPLES, TRIED_CANDIDATES = 8, 3


def check(site: Site) -> None:
    """Tries each plug-in in use, and raises a UserError that names the file of a faulty one.

    The site's data must be readable.
    """
    values = flat_values(site.settings)
    for field, trial in TRIALS.items():
        is_baseline = field == "adapt.method" and values[field] != "auto"
        if is_baseline or field in plugins.named(values):
            with plugins.blaming(what := f"{field}={values[field]}"):
                trial(site, what)


def _try_encoder(site: Site, what: str) -> None:
    samples = site.data.inputs[np.arange(TRIED_SAMPLES) % len(site.data.inputs)]
    encoder = site.network.init(KEY, samples).encoder

    def total(params: Any) -> tuple[jax.Array, jax.Array]:
        variables = encoder | {"params": params}
        features = site.network.embed_training(variables, KEY, as_float(jnp.asarray(samples)))[0]
        return features.sum(), features

    features = jax.jit(jax.grad(total, has_aux=True))(encoder["params"])[1]
    if features.ndim != 2 or len(features) != len(samples):
        raise UserError(
            f"{what} must map a batch to (batch, width). For {samples.shape} it gave "
            f"{features.shape}."
        )
    _require_finite(what, "its output", features)
    _require_finite(what, "a variable", encoder)


def _try_method(site: Site, what: str) -> None:
    method, batch, encoder = site.methods.method, site.methods.made_up_batch(), _blank(site).encoder
    cure = "For LeNet, set model.batch_norm=true. Or choose an encoder that has such layers."
    if not method.loss and not encoder.get("batch_stats"):
        raise UserError(f"{what} needs an encoder with batch normalisation. {cure}")
    if method.trains == "norms":
        mask = normalisation.norm_weights(site.network, encoder, site.task.shape)
        if not any(jax.tree.leaves(mask)):
            raise UserError(f"{what} trains normalisation layers, and the encoder has none. {cure}")
    if loss := method.loss:

        def of_outputs(outputs: dict[str, Any], others: dict[str, Any]) -> jax.Array:
            return loss(type(batch)(**others | outputs))

        outputs = {"features": batch.features, "logits": batch.logits}
        _try_loss(what, "its loss", of_outputs, outputs, vars(batch))
    if method.pseudo_labels:
        seen = np.asarray(batch.features), np.asarray(jax.nn.softmax(batch.logits))
        local.own_pseudo_labels(method, site.settings.adapt.method, *seen)


def _try_objective(site: Site, what: str) -> None:
    game, features = site.methods.game, site.methods.made_up_batch().features
    classifier = _blank(site).classifier
    inputs = jax.eval_shape(partial(dils.view, game), classifier, features).inputs
    if inputs.ndim != 2 or len(inputs) != len(features):
        raise UserError(f"{what}: conditioning must return (batch, width), not {inputs.shape}.")
    weights = game.discriminator.initial_weights(KEY, inputs.shape[1])
    for name in "collaborator_half", "target_half":
        half = partial(dils.half_loss, game, getattr(game.objective, name))
        _try_loss(what, name, half, weights, KEY, classifier, features)
    _try_loss(
        what, "mapping_loss", lambda x: dils.mapping_loss(game, weights, classifier, x), features
    )


def _try_optimiser(site: Site, what: str, of_source: bool) -> None:
    methods, model = site.methods, _blank(site)
    recipe = methods.source if of_source else methods.hop

    def step(state: sgd.TrainState) -> Model:
        gradients = jax.tree.map(jnp.ones_like, sgd.trainable(recipe, state.model))
        state = jax.lax.fori_loop(0, 2, lambda _, own: sgd.descend(recipe, own, gradients), state)
        return state.model

    _require_finite(what, "a weight after two steps", jax.jit(step)(sgd.init(recipe, model)))
    if not of_source and "hop" in site.adapter.needs:
        replica = dils.init(methods.game, KEY, 2)
        replica = dils.apply_sync(methods.game, replica, jnp.ones_like(replica.weights[0]))
        _require_finite(what, "a weight of the discriminator", replica.weights)


def _try_rule(site: Site, what: str) -> None:
    values = np.random.default_rng(0).uniform(0.1, 0.9, (4, TRIED_CANDIDATES))
    candidates = ocs.Candidates(*np.vstack([values, np.arange(TRIED_CANDIDATES)]).astype("f4"))
    evidence = [distances.Summaries(gap[None]) for gap in candidates.distance]
    scores = ocs.score_all(site.rule.score, candidates, evidence)[1]
    require_scores(site.settings, scores, TRIED_CANDIDATES)


def _try_loss(what: str, name: str, loss: Callable[..., Any], *arguments: Any) -> None:
    """Checks that a loss is a finite scalar, with a finite gradient in its first argument."""
    if (shape := getattr(jax.eval_shape(loss, *arguments), "shape", None)) != ():
        found = "no array" if shape is None else f"the shape {shape}"
        raise UserError(
            f"{what}: {name} must return a scalar, and gave {found}. Return the mean over the "
            "batch."
        )
    value, gradient = jax.jit(jax.value_and_grad(loss))(*arguments)
    _require_finite(what, f"on a made-up batch, {name}", value)
    _require_finite(what, f"on a made-up batch, the gradient of {name}", gradient)


def _require_finite(what: str, name: str, tree: Any) -> None:
    if not all(np.isfinite(leaf).all() for leaf in jax.tree.leaves(tree)):
        raise UserError(f"{what}: {name} is NaN or infinite.")


def _blank(site: Site) -> Model:
    return site.network.init(KEY, np.ones((2, *site.task.shape), np.float32))


# The encoder comes first, as the others are tried on it. A reader has been tried by then.
TRIALS: dict[str, Callable[[Site, str], None]] = {
    "model.encoder": _try_encoder,
    "adapt.method": _try_method,
    "adapt.objective": _try_objective,
    "source.optimiser": partial(_try_optimiser, of_source=True),
    "adapt.optimiser": partial(_try_optimiser, of_source=False),
    "selection.method": _try_rule,
}
