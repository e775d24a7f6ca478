"""The type of what `run`, `share_model` and `adapt_model` return, and the meaning of its keys."""

import html
from typing import Any

from fruda_jax.runs.result_table import outcome

# The reference page is generated from these two, and a test holds them against real results.
KEYS_OF_A_RUN = {
    "source": "The first site with labels, which sets the task.",
    "targets": "The other sites, in the order of `domains`.",
    "mean_accuracy_on_arrival": (
        "The targets' mean accuracy after their first hop, which is the paper's metric."
    ),
    "mean_KEY": "The mean of a site's `KEY`, over the targets that came without labels.",
    "traffic_bytes": (
        "The bytes sent between sites, as totals for `selection`, `weights` and `sync`."
    ),
    "ledger": "The same bytes by kind of message, sender and receiver.",
    "horizon": (
        "The time by which the event's risk is predicted. Only for data with follow-up times."
    ),
    "photographs": "True if the samples are photographs, so that `teach --names` can be used.",
    "data": "What was read at each site.",
    "devices": "The kinds of device on which the run was made.",
    "format": "The version of the workdir's format.",
}
KEYS_OF_A_SITE = {
    "name": "The site's name.",
    "collaborator": (
        "The site from whose model this site has adapted. For a pool, the member with the largest "
        "weight."
    ),
    "verdict": "Whether the model is fit for use and why, such as `trusted` or `refuted`.",
    "trusted": "Whether the verdict is that the model is fit for use.",
    "trust": "From 0 to 1: how near the expected accuracy is to the source's.",
    "expected_accuracy": "The estimate of the accuracy, which needs no labels.",
    "expected_range": (
        "The low and the high end of a range that should hold the true accuracy nine times in ten."
    ),
    "expected_auc": (
        "The AUC as estimated from the model's own probabilities, which needs no labels."
    ),
    "expected_commonest": "The accuracy that always guessing the commonest class should give.",
    "expected_rmse": "For regression, the estimate of the RMSE, which needs no labels.",
    "assumed_rates": (
        "The expected accuracy at the event rate that the estimate assumes, and at a lower and a "
        "higher rate."
    ),
    "data_warnings": "The findings on the site's data, each with `column`, `message` and `open`.",
    "accuracy": "The measured accuracy of the final model, after any revisits and teaching.",
    "accuracy_on_arrival": "The measured accuracy after the first hop.",
    "accuracy_unadapted": "The measured accuracy of the source's model at this site.",
    "accuracy_commonest": "The accuracy of always guessing the commonest class.",
    "balanced_accuracy": "The mean recall over the classes that occur in the site's labels.",
    "recall": "Each class's recall.",
    "auc": "The area under the ROC curve, as a mean over the classes, each against the rest.",
    "log_loss": "The mean cross-entropy, in nats.",
    "brier": "The Brier score. With more than two classes, it is the sum over the classes.",
    "brier_of_mix": "The Brier score of giving every sample the site's own class prior.",
    "rmse": "For regression, the root mean squared error, in the label's unit.",
    "rmse_unadapted": "The RMSE of the source's model at this site.",
    "rmse_of_mean": "The RMSE of always guessing the site's own mean.",
    "coverage": "For regression, the % of the labels that lie in their predicted ranges.",
    "validation": "The report's ROC, calibration and decision curves, with their intervals.",
    "validation_unadapted": (
        "The intervals of `validation` for the source's model, without adaptation."
    ),
    "subgroups": "The figures for each group of `data.subgroups`.",
    "risk_groups": (
        "For data with follow-up times, the predicted and the observed risk in each third of the "
        "samples, ordered by predicted risk."
    ),
    "scored_samples": "The number of samples on which the figures were measured.",
    "effective_samples": (
        "The effective sample size of the scored samples, allowing for weights and for people with "
        "several rows."
    ),
    "other_classes": "The % of the labels that name a class which the model lacks.",
    "scored_on_training": "True if the source's accuracy was measured on its training samples.",
    "class_mix": "The source's class prior.",
    "predicted_mix": "The share of each class among a target's predictions.",
    "shifted_columns": (
        "The columns whose distribution differs most from the source's, and by how much."
    ),
    "moves": "Each move's weight in the vote, and its agreement with the final model.",
    "kept_unadapted": "True if the site has fallen back to the unadapted model.",
    "pool": "Each labelled site's weight in the site's pool, or why it is left out.",
    "joined": (
        "Which model a member of a pool uses (pooled, own or combined), and whether joining the "
        "pool has helped."
    ),
    "taught": "What the site was taught: its labels, rounds, class prior or mean.",
    "labelled": "True for a site, other than the source, that trains on its own labels.",
    "quiet": "True for a site that sends nothing computed from its data.",
    "hops": "Every hop that the site has made, with its collaborator, figures and scores.",
    "hop_used": "The index in `hops` of the hop whose model is in use.",
    "arrival": "The site's place in the order of arrival, counted from 1.",
    "curves": "The source's losses during training.",
    "bytes": "The bytes sent and received in the site's hops.",
    "privacy": (
        "With privacy noise, the guarantee of the site's latest packet, and the accuracy of that "
        "packet's model at the site."
    ),
    "version": "The site's version, counted from 1, once it has had an update.",
}


class RunResults(dict[str, Any]):
    """The content of a workdir's results.json, as a dict that a notebook shows as a table.

    Accuracies and AUCs are in %. A measured figure is None at a site without labels.

    Examples
    --------
    >>> import fruda_jax
    >>> from sklearn.datasets import load_iris
    >>> X, y = load_iris(return_X_y=True)
    >>> results = fruda_jax.run("iris", data={"lab": (X, y), "field": X + 0.5})
    >>> [(site["name"], site["collaborator"], site["accuracy"]) for site in results["targets"]]
    [('field', 'lab', None)]
    """

    def table(self) -> str:
        """The table that the command prints at its end, with the notes below it.

        Returns
        -------
        str
            A line for each target. With no target, a line on the source.

        Examples
        --------
        >>> results.table().split()[:2]
        ['target', 'collaborator']
        """
        return outcome(self) if self else ""

    def _repr_html_(self) -> str:
        return f"<pre>{html.escape(self.table())}</pre>"
