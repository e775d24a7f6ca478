"""Ablates each part of self-training on the data that it is meant for.

It also measures the accuracy that a long hop loses.
A cell is the mean accuracy of a set's targets, over the seeds.
"""

import argparse
import statistics
from typing import Any

from benchmarks import common
from benchmarks.accuracy import suite

WITHOUT = {
    "renaming": {"refine.rename": False},
    "the anchor": {"refine.anchor": False},
    "the moving average": {"adapt.average": 0.0},
}
FOUR_SPEAKERS = "jackson,george,lucas,nicolas"
FEW_DIGITS = {"data.train_size": 300, "data.test_size": 2000, "source.steps": 2500}


def sets(flags: argparse.Namespace) -> dict[str, tuple[str, dict[str, Any]]]:
    chosen = {"sets": ["fsdd", "emodb", "handwriting"], "suite": "sites", "every_source": False}
    found = {}
    for case in suite.cases(argparse.Namespace(**vars(flags) | chosen)):
        fields = suite.fields(case, 0)
        if case.name == "fsdd":
            fields["domains"] = FOUR_SPEAKERS
        if case.kind == "audio":
            fields["data.audio_input"] = "spectrogram"
        found[case.name] = "folders", fields
    turned = {"data.root": flags.data / "mnist", "domains": "0,20,40", "adapt.steps": 768}
    return found | {"300 digits": ("rmnist", FEW_DIGITS | turned)}


def main() -> None:
    parser = common.parser(__doc__, "self_training")
    parser.add_argument("--seeds", type=int, default=3)
    flags = parser.parse_args()

    def mean(name: str, config: str, fields: dict[str, Any], key: str = "mean_accuracy") -> float:
        return statistics.mean(
            common.run(flags.workdir, f"{name} {seed}", config, fields | {"seed": seed})[key]
            for seed in range(flags.seeds)
        )

    common.heading("set", "unadapted", "the default", *(f"without {part}" for part in WITHOUT))
    for name, (config, fields) in sets(flags).items():
        ablated = [mean(f"{name} {part}", config, fields | off) for part, off in WITHOUT.items()]
        unadapted = mean(name, config, fields, "mean_accuracy_unadapted")
        common.row(name, unadapted, mean(name, config, fields), *ablated)

    print()
    common.heading("steps of a hop from 0 to 30 degrees, on 300 digits", "accuracy")
    for steps in 1024, 10_240:
        fields = {"data.train_size": 300, "domains": "0,30", "adapt.steps": steps}
        common.row(steps, mean(str(steps), "rmnist:quick", fields))


if __name__ == "__main__":
    main()
