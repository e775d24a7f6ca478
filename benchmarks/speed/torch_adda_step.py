"""The published ADDA hop in PyTorch, tuned by hand."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import nn
from torch.nn.functional import softplus

from fruda_jax.config.schema import Settings

Epoch = Callable[[], list[float]]  # returns each round's mean mapping loss


class Problem(NamedTuple):
    settings: Settings
    encoder: dict[str, Any]
    discriminator: np.ndarray
    samples: np.ndarray  # (steps, batch, 28, 28, 1)
    features: np.ndarray  # the collaborator's, cached
    labels: np.ndarray  # (steps, batch, classes), pseudo-labels
    classifier: dict[str, Any]


def networks(problem: Problem) -> tuple[nn.Module, nn.Module]:
    width, hidden = problem.settings.model.width, problem.settings.adapt.discriminator_width
    encoder = nn.Sequential(
        *(nn.Conv2d(1, width, 5), nn.MaxPool2d(2), nn.ReLU()),
        *(nn.Conv2d(width, 2 * width, 5), nn.MaxPool2d(2), nn.ReLU()),
        *(nn.Flatten(), nn.Linear(32 * width, 128), nn.ReLU()),
    )
    for index, name in (0, "Conv_0"), (3, "Conv_1"), (7, "Dense_0"):
        kernel, bias = (torch.tensor(problem.encoder[name][part]) for part in ("kernel", "bias"))
        kernel = kernel.permute(3, 2, 0, 1) if kernel.ndim == 4 else kernel.T
        encoder[index].load_state_dict({"weight": kernel, "bias": bias})
    discriminator = nn.Sequential(
        *(nn.Linear(128, hidden), nn.LeakyReLU(0.2)),
        *(nn.Linear(hidden, hidden), nn.LeakyReLU(0.2), nn.Linear(hidden, 1), nn.Flatten(0)),
    )
    rest = torch.tensor(problem.discriminator)
    for layer in discriminator[::2]:
        outputs, inputs = layer.weight.shape
        bias, kernel, rest = rest.tensor_split([outputs, outputs * (1 + inputs)])
        layer.load_state_dict({"weight": kernel.reshape(inputs, outputs).T, "bias": bias})
    return encoder, discriminator


def optimisers(problem: Problem, *modules: nn.Module) -> list[torch.optim.Adam]:
    rates = problem.settings.adapt.encoder_rate, problem.settings.adapt.discriminator_rate
    return [
        torch.optim.Adam(module.parameters(), rate, (0.5, 0.999), fused=True)
        for module, rate in zip(modules, rates, strict=True)
    ]


def by_hand(problem: Problem, channels_last: bool, compiled: bool) -> Epoch:
    (encoder, discriminator), period = networks(problem), problem.settings.sync.period
    layout = torch.channels_last if channels_last else torch.contiguous_format
    encoder = encoder.to(memory_format=layout)
    mapper, critic = optimisers(problem, encoder, discriminator)
    own, shared = list(encoder.parameters()), list(discriminator.parameters())
    buffers = [torch.zeros_like(weight) for weight in shared]
    for weight in shared:
        weight.grad = torch.zeros_like(weight)
    samples, features = (
        torch.tensor(problem.samples).permute(0, 1, 4, 2, 3),
        torch.tensor(problem.features),
    )

    def mapping_loss(x: torch.Tensor) -> tuple[torch.Tensor, torch.Tensor]:
        ours = encoder((x / 255).contiguous(memory_format=layout))
        return softplus(-discriminator(ours)).mean(), ours.detach()

    def critic_loss(theirs: torch.Tensor, ours: torch.Tensor) -> torch.Tensor:
        scores = discriminator(torch.cat([theirs, ours]))
        return softplus(-scores[: len(theirs)]).mean() + softplus(scores[len(theirs) :]).mean()

    if compiled:
        mapping_loss, critic_loss = torch.compile(mapping_loss), torch.compile(critic_loss)

    def epoch() -> list[float]:
        losses = []
        for n, (x, theirs) in enumerate(zip(samples, features, strict=True), start=1):
            loss, ours = mapping_loss(x)
            mapper.zero_grad()
            loss.backward(inputs=own)
            torch._foreach_add_(buffers, torch.autograd.grad(critic_loss(theirs, ours), shared))
            mapper.step()
            if n % period == 0:
                for weight, buffer in zip(shared, buffers, strict=True):
                    weight.grad = buffer / (2 * period)
                    buffer.zero_()
            critic.step()
            losses.append(loss.detach())
        return torch.stack(losses).reshape(-1, period).mean(1).tolist()

    return epoch


def peers(problem: Problem) -> dict[str, Epoch]:
    return {
        "PyTorch": by_hand(problem, False, False),
        "PyTorch, channels last": by_hand(problem, True, False),
        "PyTorch, channels last, compiled": by_hand(problem, True, True),
    }
