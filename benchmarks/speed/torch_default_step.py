"""The default hop on images in tuned PyTorch: augmentation, both losses and the moving average."""

import torch
from torch.nn.functional import cross_entropy, grid_sample, linear, softplus

from benchmarks.speed.torch_adda_step import Epoch, Problem, networks
from fruda_jax.algorithms.self_training.augmentation import GRID, Augmentation, upsampler
from fruda_jax.algorithms.training.sgd import WARM_UP_STEPS


def lattices(count: int, strength: Augmentation) -> torch.Tensor:
    """Returns random warps, as the image position from which each knot of a grid samples.

    The shape is (count, 2, GRID * GRID), with the row first. The image spans -0.5 to 0.5.
    """
    side = torch.linspace(-0.5, 0.5, GRID)
    knots = torch.stack(torch.meshgrid(side, side, indexing="ij")).flatten(1)
    shift, scale = 2 * torch.rand(2, count, 2, 1) - 1
    jitter = strength.elastic * torch.randn(count, *knots.shape)
    return knots * (1 + strength.scale * scale) + strength.shift * shift + jitter


def warp(x: torch.Tensor, lattice: torch.Tensor, to_pixels: torch.Tensor) -> torch.Tensor:
    grid = (2 * lattice.flip(1) @ to_pixels).mT.unflatten(1, x.shape[2:])
    return grid_sample(x, grid, padding_mode="border", align_corners=True)


def standardise(x: torch.Tensor) -> torch.Tensor:
    return torch.nn.functional.layer_norm(x, x.shape[1:], eps=1e-6)


def by_hand(problem: Problem, strength: Augmentation, compiled: bool) -> Epoch:
    """Returns a function that runs an epoch of the default hop.

    A round's samples are augmented together, which is quicker than a batch at a time.
    """
    adapt, period = problem.settings.adapt, problem.settings.sync.period
    encoder, discriminator = networks(problem)
    encoder = encoder.to(memory_format=torch.channels_last)
    own, shared = list(encoder.parameters()), list(discriminator.parameters())
    mapper = torch.optim.Adam(own, adapt.encoder_rate, (adapt.momentum, 0.999), fused=True)
    critic = torch.optim.Adam(shared, adapt.discriminator_rate, (0.5, 0.999), fused=True)
    average = [weight.detach().clone() for weight in own]
    for weight in shared:
        weight.grad = torch.zeros_like(weight)
    kernel, bias = (torch.tensor(problem.classifier[part]) for part in ("kernel", "bias"))
    to_pixels = torch.tensor(upsampler(*problem.samples.shape[2:4], GRID))
    samples = torch.tensor(problem.samples).permute(0, 1, 4, 2, 3)
    data = samples, torch.tensor(problem.labels), torch.tensor(problem.features)
    rounds = list(zip(*(array.split(period) for array in data), strict=True))

    def prepare(x: torch.Tensor) -> torch.Tensor:
        flat = x.flatten(0, 1) / 255
        if any(strength):
            flat = warp(flat, lattices(len(flat), strength), to_pixels)
        return standardise(flat).view_as(x)

    def encoder_loss(x: torch.Tensor, labels: torch.Tensor) -> tuple[torch.Tensor, ...]:
        ours = encoder(x.contiguous(memory_format=torch.channels_last))
        mapping = softplus(-discriminator(ours)).mean()
        refinement = cross_entropy(linear(ours, kernel.T, bias), labels)
        return adapt.adversarial_weight * mapping + refinement, mapping.detach(), ours.detach()

    def critic_loss(theirs: torch.Tensor, ours: torch.Tensor) -> torch.Tensor:
        scores = discriminator(torch.cat([theirs, ours]))
        return softplus(-scores[: len(theirs)]).mean() + softplus(scores[len(theirs) :]).mean()

    if compiled:
        prepare, encoder_loss, critic_loss = map(
            torch.compile, (prepare, encoder_loss, critic_loss)
        )

    def epoch() -> list[float]:
        losses: list[torch.Tensor] = []
        for images, labels, features in rounds:
            buffers = [torch.zeros_like(weight) for weight in shared]
            for step, x in enumerate(prepare(images)):
                loss, mapping, ours = encoder_loss(x, labels[step])
                mapper.zero_grad()
                loss.backward(inputs=own)
                halves = torch.autograd.grad(critic_loss(features[step], ours), shared)
                torch._foreach_add_(buffers, halves)
                losses.append(mapping)
                share = min(1, len(losses) / WARM_UP_STEPS)
                mapper.param_groups[0]["lr"] = adapt.encoder_rate * share
                mapper.step()
                with torch.no_grad():
                    torch._foreach_lerp_(average, own, 1 - adapt.average)
                if step == period - 1:
                    for weight, buffer in zip(shared, buffers, strict=True):
                        weight.grad = buffer / (2 * period)
                critic.step()
        return torch.stack(losses).reshape(-1, period).mean(1).tolist()

    return epoch
