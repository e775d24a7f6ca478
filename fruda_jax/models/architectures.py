"""The pretrained networks that can be trained, by the names that a task gives them."""

from typing import Any, NamedTuple


class ResNetShape(NamedTuple):
    depths: tuple[int, ...]  # blocks in each stage
    is_bottleneck: bool

    def blocks(self) -> list[tuple[int, int]]:
        """Returns each block's stage, and its index within that stage."""
        return [(stage, index) for stage, depth in enumerate(self.depths) for index in range(depth)]

    def layers(self, width: int) -> list[tuple[str, int, int]]:
        """Returns the name, output channels and kernel size of each convolution in a block.

        The one named `spatial` has the block's stride.
        """
        if self.is_bottleneck:
            return [("reduce", width, 1), ("spatial", width, 3), ("expand", 4 * width, 1)]
        return [("spatial", width, 3), ("second", width, 3)]


class VitShape(NamedTuple):
    width: int
    layers: int
    heads: int
    patch: int = 14


RESNET_50 = ResNetShape((3, 4, 6, 3), is_bottleneck=True)
ARCHITECTURES: dict[str, ResNetShape | VitShape] = {
    "resnet18": ResNetShape((2, 2, 2, 2), is_bottleneck=False),
    "resnet50": RESNET_50,
    "dinov2-small": VitShape(384, 12, 6),
    "dinov2-base": VitShape(768, 12, 12),
    "dinov2-large": VitShape(1024, 24, 16),
}
# A DINOv2's features are these parts, concatenated. Each is the class token or the patches' mean,
# and its layer, counted from the end.
POOLING: list[list[Any]] = [[what, layer] for layer in (-2, -1) for what in ("class", "patches")]
