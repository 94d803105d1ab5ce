"""The warnings that new rows draw: another scale, a wild value, and values that were filled in."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from tarp_gpu.inputs import Study
from tarp_gpu.messages import warn
from tarp_gpu.method.model import Model
from tarp_gpu.method.novelty.findings import Findings
from tarp_gpu.method.novelty.profile import Profile
from tarp_gpu.sources.base import find_gaps

_ROWS_DESCRIBED = 200  # enough to give a mean and an sd to the digits that are shown
_USUAL_SDS = 3
_FEWEST_IN_A_BATCH = 5  # fewer rows may well lie a little outside the training range


class NewDataWarning(UserWarning):
    """New rows are unlike those that the model was fitted on."""


def remark(study: Study, models: Sequence[Model], findings: Sequence[Findings | None]) -> None:
    """At most one warning about the values, and one about the gaps, however many the traits."""
    traits = [
        (model, model.profile, trait_findings)
        for model, trait_findings in zip(models, findings, strict=True)
        if model.profile is not None and trait_findings is not None
    ]
    if not traits:
        return
    messages = (_about_values(study, *trait) for trait in traits)
    about_values = next(filter(None, messages), None)
    if about_values is not None:
        warn(about_values, NewDataWarning)

    losses = [trait_findings for _, _, trait_findings in traits]
    losses = [loss for loss in losses if loss.has_notable_loss().any()]
    if losses:
        worst = max(losses, key=lambda loss: loss.lost_share.max())
        warn(_about_gaps(study, worst), NewDataWarning)


def _about_values(study: Study, model: Model, profile: Profile, findings: Findings) -> str | None:
    """A change of scale makes many values wild, and a wild value makes its row unusual."""
    is_off = findings.is_off_scale()
    wild = findings.wild
    if wild is not None:
        # Rows with only a few wild values are better described by those.
        few = max(1, len(model.linear.columns) // 20)
        is_explained = np.isin(findings.rows, wild.rows[wild.counts <= few])
        if is_off.mean() <= 0.5 or is_explained[is_off].all():
            is_off &= ~is_explained
    parts = []
    if is_off.any():
        parts.append(_about_scale(study, model, profile, findings, is_off))
    if wild is not None and (is_off.mean() <= 0.5 or wild.counts.sum() == 1):
        parts.append(_about_wild(study, profile, findings))
    if study.covariates.size:
        parts += _about_covariates(study, profile)
    return " ".join(parts) or None


def _about_scale(
    study: Study, model: Model, profile: Profile, findings: Findings, is_off: np.ndarray
) -> str:
    means = model.linear.mean[profile.watched]
    sds = profile.bounds.sd[profile.watched]
    usual_sd = np.sqrt(means.var() + np.mean(sds**2))
    rows = findings.rows[is_off][:_ROWS_DESCRIBED]
    values = study.source.entries(rows, model.linear.columns[profile.watched])
    values = values[~find_gaps(values)] if study.source.gaps else values
    with np.errstate(over="ignore", invalid="ignore"):
        mean = values.mean(dtype=np.float64)
        sd = values.std(dtype=np.float64)
    message = (
        f"The new data are unlike the training data in {_some_rows(study, findings, is_off)}. "
        f"In the {len(means):,} columns that matter most, the values have mean {mean:.3g} and sd "
        f"{sd:.3g}, where the training data had {means.mean():.3g} and {usual_sd:.3g}. The novelty "
        f"is {np.median(findings.novelty[is_off]):.2g}, where 1 is usual. Check that they have the "
        "same scale and coding, such as logs or raw counts, or the predictions may be far off."
    )
    if study.schema.log_cpm:
        message += " This model takes raw counts, and those figures are of their log-CPM."
    return message


def _about_wild(study: Study, profile: Profile, findings: Findings) -> str:
    wild = findings.wild
    assert wild is not None
    _, column = study.place(wild.wildest.row, wild.wildest.column)
    row = study.name(np.array([wild.wildest.row]))
    message = (
        f"X has {wild.wildest.value:.4g} at {row}, column {column}, which is "
        f"{wild.wildest.sds:.3g} sds from the column's training mean."
    )
    count = int(wild.counts.sum())
    if count > 1:
        message += f" In all, {count:,} values in {len(wild.rows):,} row(s) are that far out."
    if profile.bounds.holds:
        return f"{message} The effect of such a value is bounded."
    return f"{message} Such a value can make its row's prediction far off."


def _about_covariates(study: Study, profile: Profile) -> list[str]:
    sd = np.where(profile.covariate_sd > 0, profile.covariate_sd, np.inf)
    sds = np.abs(study.covariates - profile.covariate_mean[:, None]) / sd[:, None]

    def title(place: int) -> str:
        number = int(study.schema.covariate_owners[place])
        name = study.schema.covariates[number].name
        return f"Covariate {number if name is None else repr(name)}"

    if sds.max() > profile.bounds.limit:
        place, row = divmod(int(sds.argmax()), sds.shape[1])
        return [
            f"{title(place)} is {study.covariates[place, row]:.4g} at "
            f"{study.name(np.array([row]))}, which is {sds.max():.3g} sds from its training mean "
            f"of {profile.covariate_mean[place]:.4g}. Check its units."
        ]
    ranges = study.schema.covariate_ranges
    if ranges is None:  # as in a file of format version 3
        ranges = profile.covariate_mean[:, None] + np.outer(sd, [-_USUAL_SDS, _USUAL_SDS])
    lows, highs = study.covariates.min(axis=1), study.covariates.max(axis=1)
    beyond = np.maximum(ranges[:, 0] - highs, lows - ranges[:, 1])
    slack = sd if len(study.rows) < _FEWEST_IN_A_BATCH else 0
    return [
        f"{title(place)} runs from {lows[place]:.4g} to {highs[place]:.4g}, wholly outside its "
        f"training range of about {ranges[place, 0]:.4g} to {ranges[place, 1]:.4g}. Check its "
        f"units."
        for place in np.flatnonzero((beyond > slack) & ~study.schema.is_level).tolist()
    ]


def _about_gaps(study: Study, findings: Findings) -> str:
    has_loss = findings.has_notable_loss()
    filled = findings.filled[has_loss]
    shares = findings.lost_share[has_loss]
    count = f"{filled.max():,.0f}"
    share = _percent(shares.max())
    if filled.min() < filled.max():
        count = f"Up to {count}"
    if _percent(shares.min()) != share:
        share = f"{_percent(shares.mean())} on average, and at most {share},"
    return (
        f"{count} of the model's features are missing or absent in "
        f"{_some_rows(study, findings, has_loss)}, and were given their training means. That loses "
        f"{share} of the model's signal. Any intervals are widened to match."
    )


def _percent(share: float) -> str:
    return "under 0.1%" if share < 0.001 else f"{100 * share:.{2 if share < 0.995 else 3}g}%"


def _some_rows(study: Study, findings: Findings, chosen: np.ndarray) -> str:
    count = int(chosen.sum())
    first = study.name(findings.rows[chosen][: 1 if study.sample_codes is None else None])
    if count == 1:
        return first
    is_sample = len(chosen) < len(study.rows)
    examined = f"{len(chosen):,} rows that were examined" if is_sample else f"{len(chosen):,} rows"
    return f"all {examined}" if chosen.all() else f"{count:,} of {examined}, such as {first}"
