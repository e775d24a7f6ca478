"""What the benchmarks' presets have in common."""

QUICK = {"source.steps": 1000, "adapt.steps": 512, "data.train_size": 4000, "data.test_size": 1000}

# Fine-tunes a pretrained network. Under `paper,finetune` it replaces the paper's own network.
FINETUNE = {
    "model.encoder": "backbone",
    "source.steps": 1000,
    "source.rate": 3e-3,
    "source.encoder_share": 0.1,
    "source.weight_decay": 0.05,
    "source.clip": 1.0,
    "adapt.steps": 512,
    "adapt.encoder_rate": 2e-4,
    "adapt.clip": 1.0,
    "lipschitz.limit": 0.0,
    "lipschitz.scope": "classifier",
}

# The published algorithm, with none of our additions. Each config adds its network and rates.
PAPER = {
    "revisit": False,
    "data.backbone": "timm/resnet50.a1_in1k",
    "data.audio_input": "spectrogram",
    "model.standardise": False,
    "augment.enabled": False,
    "source.anneal": False,
    "adapt.moves": "dils",
    "adapt.adversarial_weight": 1.0,
    "adapt.discriminator_width": 128,
    "adapt.momentum": 0.5,
    "adapt.anneal": False,
    "adapt.average": 0.0,
    "refine.enabled": False,
    "lipschitz.limit": 8.0,
    "lipschitz.scope": "network",
    "selection.method": "ocs",
    "selection.distance": "critic",
    "selection.error": "labelled",
    "selection.shortlist": 0,
    "trust.enabled": False,
    "trust.fallback": False,
    "sync.period": 4,
    "sync.codec": "float32",
}


def paper(encoder: str, batch: int, source: float, target: float, discriminator: float) -> dict:
    """The published algorithm with one benchmark's network, batch and three learning rates."""
    return PAPER | {
        "model.encoder": encoder,
        "source.batch": batch,
        "source.rate": source,
        "adapt.batch": batch,
        "adapt.encoder_rate": target,
        "adapt.discriminator_rate": discriminator,
    }
