"""Photographs, through a frozen DINOv2. A ResNet-50 or a SigLIP may be named in its place."""

from fruda_jax.data.domain import Task
from fruda_jax.data.settings import DataSettings
from fruda_jax.frontends import resnet, siglip
from fruda_jax.frontends.choice import ModelChoice, config_of
from fruda_jax.frontends.frontend import Embedder, Frontend
from fruda_jax.models.architectures import POOLING
from fruda_jax.models.resnet_weights import is_resnet
from fruda_jax.runtime.errors import UserError

SIDE = 224
MODEL = ModelChoice(
    "backbone",
    "facebook/dinov2-small",
    "DINOv2",
    key="backbone",
    otherwise=resnet.MODEL.otherwise,
)


def task(raw_shape: tuple[int, ...], settings: DataSettings) -> Task:
    if settings.image_input == "backbone":
        from fruda_jax.frontends import backbone

        return backbone.task(raw_shape, settings)
    if settings.image_input == "feature_map":
        return resnet.task(raw_shape, settings)
    checkpoint = MODEL.for_source(settings)
    with checkpoint.holding("a DINOv2, a SigLIP or a ResNet-50"):
        if is_resnet(checkpoint.tensor_names()):
            return resnet.task(raw_shape, settings)
        if checkpoint.config()["model_type"] == "siglip":
            return siglip.task(checkpoint, MODEL.record(checkpoint), settings.image_size)
        config, size = config_of(checkpoint, "dinov2"), settings.image_size or SIDE
        if size < config["patch_size"]:
            raise UserError(f"data.image_size must be at least {config['patch_size']} for DINOv2.")
        preprocessing = {**MODEL.record(checkpoint), "image_size": size, "pooling": POOLING}
        return Task("features", (len(POOLING) * config["hidden_size"],), (), preprocessing)


def embedder(task: Task, settings: DataSettings) -> Embedder:
    if "pooling" not in task.preprocessing:
        return resnet.embedder(task, settings)
    import jax

    from fruda_jax.frontends.batching import Batched
    from fruda_jax.models import dinov2
    from fruda_jax.models.transformer import Group, normalise

    size, pooling = task.preprocessing["image_size"], task.preprocessing["pooling"]
    checkpoint = MODEL.for_task(task, settings)
    if pooling == siglip.POOLING:
        return siglip.embedder(checkpoint, size)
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


FRONTEND = Frontend(task, embedder=embedder, model=MODEL)
