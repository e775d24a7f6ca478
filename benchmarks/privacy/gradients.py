"""How much of a batch can an honest-but-curious peer rebuild from one sync message?

The attacker is given the best case: the first message of a hop, when both the encoder and the
discriminator are known exactly, and before a codec rounds it. It fits dummy digits until their
gradient matches the message (Zhu et al. 2019, with Geiping et al. 2020's cosine loss), in two ways:
through the encoder at once, and by first fitting features and then inverting those.

A true digit counts as singled out if the rebuilt images resemble it more than they resemble 99%
of digits that were not in the batch. Chance is 1%.
"""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import optax

from benchmarks import common
from fruda_jax import load_config, load_model
from fruda_jax.algorithms.fruda import dils
from fruda_jax.algorithms.training import sgd
from fruda_jax.config.values import from_nested
from fruda_jax.data.readers import open_reader
from fruda_jax.protocol import methods

PLAIN = common.PLAIN_ADDA | {"sync.period": 1, "sync.codec": "float32", "adapt.batch": 1}
CASES = {  # the config, and how many messages are attacked
    "positive control: paper, a batch of one, p = 1": ("rmnist:paper,quick", PLAIN, 16),
    "paper": ("rmnist:paper,quick", common.PLAIN_ADDA, 1),
    "default": ("rmnist:quick", {}, 1),
}
STRANGERS = 1000


def fit(
    loss: Callable[[jax.Array], jax.Array], start: Any, steps: int, rate: float, top: float
) -> Any:
    optimiser = optax.adam(optax.cosine_decay_schedule(rate, steps))

    def step(carry: Any, _: None) -> tuple[Any, None]:
        update, state = optimiser.update(jax.grad(loss)(carry[0]), carry[1])
        return (jnp.clip(carry[0] + update, 0, top), state), None

    return jax.lax.scan(step, (start, optimiser.init(start)), length=steps)[0][0]


def roughness(images: jax.Array) -> jax.Array:
    return jnp.abs(jnp.diff(images, axis=1)).mean() + jnp.abs(jnp.diff(images, axis=2)).mean()


def resemblance(truth: np.ndarray, rebuilt: np.ndarray) -> np.ndarray:
    """Returns each true row's highest correlation with any rebuilt row."""
    truth, rebuilt = (np.float64(rows).reshape(len(rows), -1) for rows in (truth, rebuilt))
    return np.nan_to_num(np.corrcoef(truth, rebuilt)[: len(truth), len(truth) :]).max(axis=1)


def audit(name: str, flags: Any) -> None:
    config, overrides, messages = CASES[name]
    # The run only supplies a trained source model.
    folder, brief = (
        config.replace(":", "-") + str(messages),
        {"domains": "0,30", "selection.method": "none"},
    )
    common.run(flags.workdir, folder, config, overrides | brief)
    settings = from_nested(load_config(config, overrides).to_dict())
    reader, model = open_reader(settings.data, 0), load_model(flags.workdir / folder, "0")._model
    made = methods.Methods(settings, task := reader.task("0"))
    game, recipe, digits = made.game, made.hop, reader.domain("0", task).train
    count, key = game.period * settings.adapt.batch, jax.random.key(0)
    weights = dils.init(game, key, settings.model.features).weights

    def embed(images: jax.Array) -> jax.Array:
        return made.network.embed(model.encoder, images)

    def mismatch(message: jax.Array, features: jax.Array) -> jax.Array:
        guess = dils.half_gradient(
            game, game.objective.collaborator_half, weights[0], key, model.classifier, features
        )[1]
        return optax.cosine_distance(guess, message, epsilon=1e-12)

    @jax.jit
    def attack(message: jax.Array, known: jax.Array) -> tuple[jax.Array, ...]:
        """Returns the images rebuilt directly, those rebuilt from features, and the features.

        `known` are public digits that the attacker holds, from which the fits start.
        """
        blank = known.mean(axis=0) + 0.05 * jax.random.uniform(key, known.shape)
        direct = fit(
            lambda x: mismatch(message, embed(x)) + 1e-3 * roughness(x), blank, flags.steps, 0.1, 1
        )
        features = fit(lambda f: mismatch(message, f), embed(known), 10 * flags.steps, 0.1, np.inf)

        def distance(x: jax.Array) -> jax.Array:
            return optax.cosine_distance(
                embed(x), features, epsilon=1e-9
            ).mean() + 0.02 * roughness(x)

        return direct, fit(distance, blank, flags.steps, 0.1, 1), features

    order = np.random.default_rng(0).permutation(len(digits))
    strangers, known = digits[order[-STRANGERS:]], digits[order[-STRANGERS - count : -STRANGERS]]
    stranger_features = sgd.features_for_training(recipe, model.encoder, key, strangers)[0]
    hits = []
    for rows in order[: messages * count].reshape(messages, count):
        features = sgd.features_for_training(recipe, model.encoder, key, digits[rows])[0]
        buffer = dils.collaborator_round(
            game,
            weights,
            key,
            model.classifier,
            features.reshape(game.period, -1, features.shape[1]),
        )
        rebuilt = attack(buffer, known / np.float32(255))
        truths = (digits[rows], strangers), (digits[rows], strangers), (features, stranger_features)
        hits.append(
            [
                np.mean(resemblance(truth, guess) > np.quantile(resemblance(others, guess), 0.99))
                for (truth, others), guess in zip(truths, rebuilt, strict=True)
            ]
        )
    shares = 100 * np.mean(hits, axis=0)
    common.row(name, count, *map(float, shares))
    if name.startswith("positive") and shares[:2].max() < 80:
        raise SystemExit("The positive control failed, so this audit shows nothing.")


def main() -> None:
    parser = common.parser(__doc__, "leakage")
    parser.add_argument("--steps", type=int, default=300)
    flags = parser.parse_args()
    ways = "through the encoder", "through features", "features alone"
    common.heading("case", "samples a message", *(f"% singled out, {way}" for way in ways))
    for name in CASES:
        audit(name, flags)


if __name__ == "__main__":
    main()
