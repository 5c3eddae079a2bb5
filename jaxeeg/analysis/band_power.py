"""Band power by class and electrode, and the tests of Ahn and Lee on it (their Figure 5)."""

from collections.abc import Iterator, Sequence
from itertools import combinations, product
from typing import Any, NamedTuple

import numpy as np
from rich import box
from rich.table import Table

from jaxeeg.analysis.run import CompletedRun
from jaxeeg.evaluation.statistics import paired_t_tests, two_way_anova
from jaxeeg.files import safe_name
from jaxeeg.report.plots.style import panels
from jaxeeg.report.plots.topomap import can_map, scalp_map
from jaxeeg.signal.power import band_power

BANDS = {"alpha": (8, 13), "beta": (13, 30), "alpha+beta": (8, 30)}
_MIN_SUBJECTS = 3
_MAX_PAIRS = 6
_SIGNIFICANT = 0.01
_EFFECTS = ("class", "channel", "class x channel")


class _Sample(NamedTuple):
    """The band power of the units that one test runs over.

    ``power`` has shape (units, classes, bands, channels), in dB. The units are the trials of
    ``subject``, or the subjects if that is empty.
    """

    subject: str
    power: np.ndarray

    @property
    def units(self) -> str:
        return f"{len(self.power)} " + (f"trials of {self.subject}" if self.subject else "subjects")


def spectral_analysis(run: CompletedRun) -> Table | str:
    """Save the band powers and their tests; return the ANOVA's table, or why there is none."""
    corpus, by_subject = run.corpus, _trial_powers(run)
    if not all(len(trials) for by_class in by_subject.values() for trials in by_class):
        return "The spectral tests are left out: they need every class in every subject."
    means = {s: np.array([x.mean(0) for x in by_class]) for s, by_class in by_subject.items()}
    cells = list(product(corpus.classes, BANDS, corpus.ch_names))
    rows = (
        [subject, *cell, f"{value:.3f}"]
        for subject, power in means.items()
        for cell, value in zip(cells, power.flat, strict=True)
    )
    run.save_table("band_power", ["subject", "class", "band", "channel", "power_db"], rows)

    samples = [_Sample("", np.array(list(means.values())))]
    if len(means) < _MIN_SUBJECTS:  # Then the k-th trials of the classes are paired.
        samples = [
            _Sample(s, np.array(list(zip(*dbs, strict=False)))) for s, dbs in by_subject.items()
        ]
    samples = [sample for sample in samples if len(sample.power) > 1]
    header = "units", "band", "class", "against", "channel", "t", "p_bonferroni"
    run.save_table("t_tests", header, [row for sample in samples for row in _t_tests(run, sample)])
    return _anova(run, samples)


def _trial_powers(run: CompletedRun) -> dict[str, list[np.ndarray]]:
    """The band power of each subject's trials, as one array for each class.

    Each has shape (trials, bands, channels), in dB of 1 uV^2/Hz.
    """
    corpus, unit_uv = run.corpus, run.preparation.unit_uv or 1
    powers: dict[str, list[list[np.ndarray]]] = {
        subject: [[] for _ in corpus.classes] for subject in corpus.folders
    }
    # Trials too short for a window take no part in the decoding either.
    used = np.unique(np.concatenate([part.trial for f in run.folds for part in f.partition]))
    for index, signal in zip(used, corpus.signals(used.tolist()), strict=True):
        trial = corpus.trials[index]
        power = band_power(unit_uv * signal, corpus.sfreq, BANDS.values())
        powers[trial.subject][trial.label].append(power)
    return {subject: list(map(np.array, by_class)) for subject, by_class in powers.items()}


def _anova(run: CompletedRun, samples: Sequence[_Sample]) -> Table:
    table = Table("over", "band", title=run.title("ANOVA of band power: p"), box=box.SIMPLE_HEAD)
    for name in _EFFECTS:
        table.add_column(name, justify="right")
    rows: list[list[Any]] = []
    for sample, (i, band) in product(samples, enumerate(BANDS)):
        effects = two_way_anova(sample.power[:, :, i])
        table.add_row(sample.units, band, *(f"{effect.p:.2g}" for effect in effects))
        rows += [[sample.units, band, n, *e] for n, e in zip(_EFFECTS, effects, strict=True)]
    header = "units", "band", "effect", "f", "df_effect", "df_error", "epsilon", "p"
    run.save_table("anova", header, rows)
    return table


def _t_tests(run: CompletedRun, sample: _Sample) -> Iterator[list[Any]]:
    """Yield the rows of the t-test table for every pair of classes, and draw the first pairs."""
    classes, cap = run.corpus.classes, run.corpus.cap
    maps = {}
    for (i, band), (b, a) in product(enumerate(BANDS), combinations(range(len(classes)), 2)):
        t, p = paired_t_tests(sample.power[:, a, i], sample.power[:, b, i])
        maps[band, classes[a], classes[b]] = t, p < _SIGNIFICANT
        for test in zip(cap.names, t, p, strict=True):
            yield [sample.units, band, classes[a], classes[b], *test]
    if can_map(cap):
        _draw(run, sample, maps)


def _draw(
    run: CompletedRun,
    sample: _Sample,
    maps: dict[tuple[str, str, str], tuple[np.ndarray, np.ndarray]],
) -> None:
    pairs = list(dict.fromkeys(key[1:] for key in maps))[:_MAX_PAIRS]
    limit = max(1, *(np.abs(t).max() for t, _ in maps.values()))
    figure, axes = panels(len(BANDS), len(pairs), 2)
    star = {"marker": "*", "markerfacecolor": "white", "markeredgewidth": 0.4, "markersize": 7}
    for (band, (a, b)), ax in zip(product(BANDS, pairs), axes.flat, strict=True):
        t, is_significant = maps[band, a, b]
        image = scalp_map(ax, t, run.corpus.cap, limit, mask=is_significant, mask_params=star)
        ax.set_title(f"{a[:20]} - {b[:20]}\n{band}", fontsize=8)
    figure.colorbar(image, ax=axes, shrink=0.5, label="t")
    title = f"Paired t over {sample.units}; stars: p < {_SIGNIFICANT} after Bonferroni"
    run.save_figure(
        f"t_maps-{safe_name(sample.subject)}" if sample.subject else "t_maps", title, figure
    )
