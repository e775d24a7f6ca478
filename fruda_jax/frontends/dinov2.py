"""Photographs through a frozen DINOv2, which is the default backbone."""

from fruda_jax.data.domain import Task
from fruda_jax.data.settings import DataSettings
from fruda_jax.frontends.choice import PHOTO_MODEL, config_of
from fruda_jax.frontends.frontend import Embedder, Family
from fruda_jax.models.architectures import POOLING
from fruda_jax.models.pretrained import Checkpoint
from fruda_jax.runtime.errors import UserError

SIDE = 224


def task(checkpoint: Checkpoint, settings: DataSettings) -> Task:
    config, size = config_of(checkpoint, "dinov2"), settings.image_size or SIDE
    if size < config["patch_size"]:
        raise UserError(f"data.image_size must be at least {config['patch_size']} for DINOv2.")
    preprocessing = {**PHOTO_MODEL.record(checkpoint), "image_size": size, "pooling": POOLING}
    return Task("features", (len(POOLING) * config["hidden_size"],), (), preprocessing)


def embedder(task: Task, settings: DataSettings) -> Embedder:
    import jax

    from fruda_jax.frontends.batching import Batched
    from fruda_jax.models import dinov2
    from fruda_jax.models.transformer import Group, normalise

    size, pooling = task.preprocessing["image_size"], task.preprocessing["pooling"]
    checkpoint = PHOTO_MODEL.for_task(task, settings)
    with checkpoint.holding("a DINOv2"):
        block, params = dinov2.load(checkpoint, size)
    tokens = 1 + len(params["stem"]["bias"])

    @jax.jit
    def pool(norm: dict, states: list[jax.Array]) -> jax.Array:
        def take(what: str, x: jax.Array) -> jax.Array:
            x = normalise(norm, x, block.epsilon).reshape(-1, tokens, x.shape[1])
            return dinov2.pooled(what, x)

        return jax.numpy.hstack([take(what, states[layer]) for what, layer in pooling])

    def forward(params: dict, groups: list[Group], _: int) -> list[jax.Array]:
        return [pool(params["norm"], dinov2.encode(block, params, x)) for x, _ in groups]

    return Batched(forward, params, longest=size, budget=4 * size, shortest=size)


# It comes last and takes whatever is left, so that `config_of` can name a model that is unknown.
FAMILY = Family(lambda _: True, lambda _: True, task, embedder)
