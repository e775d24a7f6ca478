"""Lists the samples that are most worth labelling at a site, as CSV on standard output.

Fill in the column `label`, or as much of it as you can, and give the file to `teach --labels`."""

import logging
from collections.abc import Sequence

from fruda_jax import teach
from fruda_jax.runtime import cli


def main(argv: Sequence[str] | None = None) -> int:
    parser = teach.site_parser("ask", __doc__)
    parser.add_argument(
        "--count", type=int, default=20, help="how many samples to list; default: 20"
    )
    flags = parser.parse_args(argv)

    from fruda_jax.data.classes import listing

    model = teach.open_model(flags)
    names = model.ask(flags.count, data=teach.site_data(flags))
    cli.print_csv([("path", "label"), *((name, "") for name in names)])
    wanted = f"the classes are: {listing(model.classes, most=100)}"
    logging.getLogger("fruda_jax").info("%s", wanted if model.classes else "the labels are numbers")
    return 0


if __name__ == "__main__":
    cli.run_command(main)
