"""A ResNet-18 that trains whole, on `pacs` from photo: each method's hop, at a size for CPUs."""

import re

from benchmarks import common

SMALL = {
    "domains": "photo,art_painting,cartoon,sketch",
    "data.backbone": "timm/resnet18.a1_in1k",
    "data.image_size": 96,
    "data.test_fraction": 0,
    "selection.method": "source",
    "revisit": False,
    "source.steps": 64,
    "source.anneal": False,  # its warm-up would take most of so few steps
    "adapt.steps": 64,
    "adapt.anneal": False,
}
ADDA = {
    "refine.enabled": False,
    "trust.fallback": False,
    "adapt.adversarial_weight": 1.0,
    "adapt.average": 0.0,
    "adapt.encoder_rate": 5e-5,
    "adapt.momentum": 0.5,
    "sync.period": 4,
}
METHODS = {
    "default": {},
    **{name: {"adapt.method": name} for name in ("adabn", "shot", "tent", "mcc", "coral")},
    "adda": ADDA,
    "cdan": ADDA | {"adapt.objective": "cdan"},
}


def main() -> None:
    parser = common.parser(__doc__, "finetune")
    parser.add_argument("--only", default="", help="a regular expression for the methods' names")
    flags = parser.parse_args()
    common.summary_heading()
    for name, own in METHODS.items():
        if re.search(flags.only, name):
            fields = SMALL | own | {"data.root": flags.data / "sites" / "pacs"}
            common.summary_row(name, common.run(flags.workdir, name, "folders:finetune", fields))


if __name__ == "__main__":
    main()
