"""What a site does once it has its model, under any command."""

from fruda_jax.data.domain import Reader
from fruda_jax.data.kinds import has_photo_classes
from fruda_jax.lifecycle.drift import baselines
from fruda_jax.privacy.store import with_budgets
from fruda_jax.protocol.site import Site
from fruda_jax.runs.files import write_json
from fruda_jax.runs.results import Results
from fruda_jax.runs.versions import with_versions
from fruda_jax.runs.workdir import Workdir
from fruda_jax.teaching.carry_over import carry_over
from fruda_jax.teaching.stages import teach_from_files
from fruda_jax.teaching.store import with_taught


def finish(site: Site, reader: Reader, workdir: Workdir) -> None:
    if workdir.scratch and not site.settings.use_target_labels:
        return
    site.keep_inventory()
    baselines.keep(site, reader.domain(site.name, site.task), workdir)
    carry_over(workdir, site, reader)
    if site.settings.use_target_labels:
        teach_from_files(workdir, site, reader)
    site.rest()


def write_results(results: Results, workdir: Workdir) -> Results:
    """Writes results.json, with all that the workdir knows beside the protocol's records."""
    results = with_versions(with_budgets(with_taught(results, workdir), workdir), workdir)
    if has_photo_classes(task := workdir.task()):
        results = results | {"photographs": True}
    if follow_up := task.preprocessing.get("follow_up"):
        results = results | {"horizon": follow_up["horizon"]}
    write_json(workdir.path / "results.json", results)
    return results
