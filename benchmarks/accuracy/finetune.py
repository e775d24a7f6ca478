"""Fine-tunes backbones at a size for CPUs: a ResNet-18 by each method, DINOv2 by the default."""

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
    "source.anneal": False,  # the schedule's warm-up would take most of so few steps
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
DINOV2 = {
    "data.backbone": "auto",
    "data.image_size": 224,
    "model.train": "last_block",
    "source.batch": 16,
    "adapt.batch": 16,
    "adapt.steps": 32,
}
AERIAL = {"domains": "scale1,scale2,scale3,scale4"}


def main() -> None:
    parser = common.parser(__doc__, "finetune")
    parser.add_argument("--only", default="", help="a regular expression for the cases' names")
    flags = parser.parse_args()
    cases = {name: ("sites/pacs", own) for name, own in METHODS.items()}
    cases["dinov2-pacs"], cases["dinov2-aerial"] = (
        ("sites/pacs", DINOV2),
        ("photos/aerial", DINOV2 | AERIAL),
    )
    common.summary_heading()
    for name, (folder, own) in cases.items():
        if re.search(flags.only, name):
            fields = SMALL | own | {"data.root": flags.data / folder}
            common.summary_row(name, common.run(flags.workdir, name, "folders:finetune", fields))


if __name__ == "__main__":
    main()
