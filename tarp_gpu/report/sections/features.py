"""Which features carry the model?"""

from __future__ import annotations

from functools import partial
from typing import Any, NamedTuple
from xml.etree.ElementTree import Element

import numpy as np

from tarp_gpu.report.feature_map import FeatureMap, Genome, Spectrum
from tarp_gpu.report.figures import BLUE, GREY, ORANGE, PALE, WHOLE, figure, label
from tarp_gpu.report.outcomes import Classes, Outcome, percent
from tarp_gpu.report.page import Content, Heading, aside, bar, number, paragraph, section, table
from tarp_gpu.report.verdict import Gain

_TITLE = "The features that carry the model"
_FEATURES_LISTED = 15
_MOST_MARKS = 1500  # along an axis: about as many as the figure has pixels across
_CHROMOSOME_GAP = 0.005  # of the genome's length
_MOST_FULL_GAPS = 20  # More chromosomes share that much room, as scaffolds can be thousands.
_CHARACTERS_ACROSS = 60  # of chromosomes' names, past which they are turned on end
_INK_ACROSS = 400  # points, which a spectrum's stems share, so that neighbours nearly touch
_STEM_WIDTHS = (0.8, 4.0)  # points
_NARROWEST_NAMED = 0.012  # of the genome. The names of shorter chromosomes would overprint


class _Effects(NamedTuple):
    """Of the K columns that the model uses."""

    entries: np.ndarray  # (K,): where they are in `FeatureMap`
    values: np.ndarray  # (K,): the change in the linear predictor for one sd of the column
    responses: np.ndarray  # (K,): of several classes, the one that it changes most
    means: np.ndarray  # (K,)


def features(outcome: Outcome, feature_map: FeatureMap, gain: Gain) -> Element:
    effects = _effects(outcome, feature_map)
    if effects is None:
        return section(_TITLE, paragraph("The model uses no feature."))
    heaviest = np.argsort(-np.abs(effects.values), kind="stable")[:_FEATURES_LISTED]
    contents = [_summary(outcome, effects, gain)]
    if isinstance(feature_map.axis, Genome):
        caption = "Each variant's effect, without its sign, along the genome."
        contents.append(figure(partial(_draw_genome, feature_map.axis, effects), WHOLE, caption))
    elif isinstance(feature_map.axis, Spectrum):
        caption = "Each feature's effect along the spectrum. The grey line is the mean spectrum."
        contents.append(figure(partial(_draw_spectrum, feature_map.axis, effects), WHOLE, caption))
    return section(
        _TITLE,
        *contents,
        _table(outcome, feature_map, effects, heaviest),
        aside(
            f"An effect is the change in {outcome.scale_name} when a feature rises by one standard",
            "deviation. Correlated features share their effect, so this list is no test of",
            "association, and does not show causes.",
            'The command "tarp-gpu weights" writes every coefficient.',
        ),
    )


def _effects(outcome: Outcome, feature_map: FeatureMap) -> _Effects | None:
    linear = outcome.model.linear
    by_response = outcome.model.effects
    if not np.nan_to_num(by_response).any():
        return None
    responses = np.abs(by_response).argmax(axis=0)
    return _Effects(
        entries=np.searchsorted(feature_map.columns, linear.columns),
        values=np.take_along_axis(by_response, responses[None], axis=0)[0],
        responses=responses,
        means=linear.mean,
    )


def _summary(outcome: Outcome, effects: _Effects, gain: Gain) -> Element:
    totals = np.cumsum(np.sort(np.abs(effects.values))[::-1])
    n_for_half = np.searchsorted(totals, totals[-1] / 2) + 1
    sentences = [
        f"Half of the model's total effect comes from {n_for_half:,} of the "
        f"{outcome.study.source.shape[1]:,} features."
    ]
    if outcome.model.linear_share < 1:
        sentences.append(
            f"That leaves out its curved part, which has {percent(1 - outcome.model.linear_share)} "
            "of the weight and no coefficients. The effects here are those of the best linear fit."
        )
    if gain is not Gain.CLEAR:
        sentences.append("As the features show no clear gain, what follows may well be noise.")
    return paragraph(*sentences)


def _table(
    outcome: Outcome, feature_map: FeatureMap, effects: _Effects, chosen: np.ndarray
) -> Element:
    listed = effects.entries[chosen]
    values = effects.values[chosen]
    columns: dict[Heading | str, list[Content]] = {
        "feature": [str(feature_map.names[entry]) for entry in listed]
    }
    if isinstance(feature_map.axis, Genome):
        genome = feature_map.axis
        columns["chromosome"] = genome.chromosomes[genome.chromosome_codes[listed]].tolist()
        columns[number("position")] = [f"{position:,.0f}" for position in genome.positions[listed]]
    if feature_map.counted_alleles is not None:
        columns["counted allele"] = [feature_map.counted_alleles[entry] for entry in listed]
    if isinstance(outcome, Classes) and len(outcome.labels) > 2:
        columns["on the class"] = [str(name) for name in outcome.labels[effects.responses[chosen]]]
    columns[number("effect")] = [f"{value:+#.3g}" for value in values]
    columns[""] = [bar(abs(value / values[0]), is_negative=value < 0) for value in values]
    return table(list(columns), zip(*columns.values(), strict=True))


def peaks(x: np.ndarray, heights: np.ndarray) -> np.ndarray:
    """Which few points to draw: the highest in each short stretch of x, in order."""
    if len(x) <= _MOST_MARKS:
        return np.argsort(x, kind="stable")
    stretches = ((x - x.min()) * (_MOST_MARKS - 1) / (np.ptp(x) or 1)).astype(np.intp)
    order = np.lexsort((-heights, stretches))
    _, firsts = np.unique(stretches[order], return_index=True)
    return order[firsts]


def _draw_genome(genome: Genome, effects: _Effects, ax: Any) -> None:
    lengths = np.zeros(len(genome.chromosomes))
    np.maximum.at(lengths, genome.chromosome_codes, genome.positions)
    gap = _CHROMOSOME_GAP * lengths.sum() * min(1, _MOST_FULL_GAPS / len(lengths))
    starts = np.cumsum(lengths + gap) - lengths
    codes = genome.chromosome_codes[effects.entries]
    x = starts[codes] + genome.positions[effects.entries]
    sizes = np.abs(effects.values)

    drawn = peaks(x, sizes)
    is_named = lengths >= _NARROWEST_NAMED * lengths.sum()
    colours = np.where(is_named[codes[drawn]] & (codes[drawn] % 2 == 1), GREY, BLUE)
    ax.vlines(x[drawn], 0, sizes[drawn], colors=colours, linewidth=0.8, rasterized=True)
    names = [label(name).removeprefix("chr") for name in genome.chromosomes[is_named]]
    is_crowded = sum(map(len, names)) > _CHARACTERS_ACROSS
    ax.set_xticks((starts + lengths / 2)[is_named], names, rotation=90 if is_crowded else 0)
    ax.set(xlabel="chromosome", ylabel="size of effect", xlim=(0, starts[-1] + lengths[-1] + gap))
    ax.set_ylim(bottom=0)


def _draw_spectrum(spectrum: Spectrum, effects: _Effects, ax: Any) -> None:
    x = spectrum.positions[effects.entries]
    drawn = peaks(x, np.abs(effects.values))
    values = effects.values[drawn]
    width = np.clip(_INK_ACROSS / len(drawn), *_STEM_WIDTHS)
    colours = np.where(values < 0, ORANGE, BLUE)
    ax.vlines(x[drawn], 0, values, colors=colours, linewidth=width, rasterized=True)
    ax.axhline(0, color=PALE, linewidth=1, zorder=0)
    ax.set(xlabel=spectrum.unit, ylabel="effect")
    ax.margins(x=0.01)
    if spectrum.positions[0] > spectrum.positions[-1]:  # as wavenumbers are written
        ax.invert_xaxis()

    mean_axes = ax.twinx()
    mean_axes.plot(x[drawn], effects.means[drawn], color=GREY, linewidth=1)
    mean_axes.set_ylabel("mean of the samples", color=GREY)
    mean_axes.tick_params(colors=GREY)
