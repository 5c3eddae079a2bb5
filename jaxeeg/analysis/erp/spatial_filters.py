"""What an ERP network's spatial filters pick up (Liu et al., Tables 4-5, Figures 3, 4 and 6)."""

from collections import defaultdict
from itertools import product
from typing import Any

import numpy as np
from rich import box
from rich.table import Table

from jaxeeg.analysis.erp.filter_ranking import Ranking, by_classification, by_elastic_net
from jaxeeg.analysis.erp.patterns import Filtered, filter_epochs
from jaxeeg.analysis.run import CompletedRun
from jaxeeg.evaluation.plan import Fold
from jaxeeg.models.base import Network
from jaxeeg.models.erp_nets import ERPModule
from jaxeeg.report.plots.style import panels
from jaxeeg.report.plots.topomap import can_map, heat_map, scalp_map

_N_COLUMNS = 5
_HEADERS = {
    "filter_ranking": ["filter", "rank", "metric", "value"],
    "filter_maps": ["filter", "channel", "weight", "pattern"],
    "filter_erps": ["filter", "class", "time_s", "amplitude"],
    "filter_slopes": ["filter", "time_s", "slope"],
    "elastic_net": ["filter", "time_s", "coefficient"],
}

Rows = dict[str, list[list[Any]]]


def spatial_filters(run: CompletedRun) -> Table | None:
    """Interpret each ERP network's filters in its first fold, since they differ from fit to fit."""
    table = Table(title=run.title("The top-ranked spatial filter"), box=box.SIMPLE_HEAD)
    for name in ("model", "filter", "alone, in training", "strongest at", "slope peaks at"):
        table.add_column(name)
    tables: Rows = defaultdict(list)
    for model, network in run.models.items():
        if not isinstance(network, Network) or not isinstance(network.module, ERPModule):
            continue
        fold = next((f for f, _ in run.results(f for f in run.folds if f.model == model)), None)
        if fold is None or (filtered := filter_epochs(run, fold)) is None:
            continue
        rows, summary = _interpret(run, fold, filtered)
        table.add_row(model, *summary)
        for name, values in rows.items():
            tables[name] += [[model, fold.split, fold.key, *row] for row in values]
    for name, values in tables.items():
        run.save_table(name, ["model", "split", "fold", *_HEADERS[name]], values)
    return table if tables else None


def _interpret(run: CompletedRun, fold: Fold, filtered: Filtered) -> tuple[Rows, list[str]]:
    corpus, times = run.corpus, filtered.times
    task = "relative" if "relative" in corpus.names else "label"
    classes, labels = corpus.names[task], corpus.metadata[task][fold.partition.test.trial]
    ranking = _rank(run, fold, filtered, task)
    erps = {name: filtered.of_test[labels == i] for i, name in enumerate(classes)}
    erps = {name: values.mean(0) for name, values in erps.items() if len(values)}
    slopes = _slopes(erps, classes) if task == "relative" else None

    def over_time(values: np.ndarray | None, *key: str) -> list[list[Any]]:
        cells = () if values is None else np.ndenumerate(values)
        return [[f + 1, *key, f"{times[t]:.4f}", f"{value:.5f}"] for (f, t), value in cells]

    order, filters = ranking.order, range(len(ranking.values))
    rows = {
        "filter_ranking": [
            [f + 1, rank, ranking.metric, f"{ranking.values[f]:.4f}"]
            for rank, f in enumerate(order, 1)
        ],
        "filter_maps": [
            [f + 1, name, f"{filtered.weights[f, c]:.5f}", f"{filtered.patterns[f, c]:.5f}"]
            for f, (c, name) in product(filters, enumerate(corpus.ch_names))
        ],
        "filter_erps": [row for name, erp in erps.items() for row in over_time(erp, name)],
        "filter_slopes": over_time(slopes),
        "elastic_net": over_time(ranking.coefficients),
    }
    _draw_maps(run, fold, filtered, ranking)
    _draw_best(run, fold, filtered, order[0], erps, slopes)
    if ranking.coefficients is not None:
        _draw_coefficients(run, fold, times, ranking.coefficients[order], order)
    summary = [
        str(order[0] + 1),
        f"{ranking.metric} {ranking.values[order[0]]:.2f}",
        corpus.ch_names[filtered.patterns[order[0]].argmax()],
        "-" if slopes is None else f"{times[np.abs(slopes[order[0]]).argmax()]:.2f} s",
    ]
    return {name: values for name, values in rows.items() if values}, summary


def _rank(run: CompletedRun, fold: Fold, filtered: Filtered, task: str) -> Ranking:
    """The attended side shows in the EEG only together with the stimulus's location. So, as in the
    networks, the Elastic Net's target is their product: high for a stimulus on the attended side.
    """
    corpus, trials = run.corpus, filtered.known.trial
    groups = np.array([repr((corpus.trials[i].subject, corpus.trials[i].group)) for i in trials])
    if "condition" not in run.models[fold.model].extra_inputs:
        return by_classification(filtered.of_known, corpus.metadata[task][trials], groups)
    side, place = (
        np.linspace(-1, 1, len(corpus.names[key]))[corpus.metadata[key][trials]]
        for key in ("label", "condition")
    )
    return by_elastic_net(filtered.of_known, side * place, groups)


def _slopes(erps: dict[str, np.ndarray], classes: tuple[str, ...]) -> np.ndarray | None:
    """(filters, time): the gain in amplitude for each step nearer the attended location.

    As in the paper, the attended location itself is left out, unless there is only one other.
    """
    steps = [i for i, name in enumerate(classes) if name in erps and (i or len(classes) == 2)]
    if len(steps) < 2:
        return None
    amplitudes = np.array([erps[classes[step]] for step in steps])
    return -np.polyfit(steps, amplitudes.reshape(len(steps), -1), 1)[0].reshape(
        amplitudes.shape[1:]
    )


def _title(run: CompletedRun, fold: Fold, what: str) -> str:
    return f"{fold.model}: {what}, in the first fold of the {run.split_title(fold.split)}"


def _draw_maps(run: CompletedRun, fold: Fold, filtered: Filtered, ranking: Ranking) -> None:
    if not can_map(run.corpus.cap):
        return
    figure, axes = panels(2 * -(-len(ranking.values) // _N_COLUMNS), _N_COLUMNS, 1.6)
    for f, above, below in zip(ranking.order, axes[::2].flat, axes[1::2].flat, strict=False):
        scalp_map(above, filtered.weights[f], run.corpus.cap)
        scalp_map(below, filtered.patterns[f], run.corpus.cap)
        above.set_title(f"filter {f + 1}: {ranking.metric} {ranking.values[f]:.2f}")
    for ax in (ax for ax in axes.flat if not ax.images):
        ax.set_axis_off()
    for ax, name in zip(axes[:, 0], ["weights", "pattern"] * len(axes), strict=False):
        ax.set_ylabel(name)
    run.save_figure(f"filter_maps-{fold.model}", _title(run, fold, "filters by rank"), figure)


def _draw_best(
    run: CompletedRun,
    fold: Fold,
    filtered: Filtered,
    best: int,
    erps: dict[str, np.ndarray],
    slopes: np.ndarray | None,
) -> None:
    figure, (axes,) = panels(1, 1 + (slopes is not None), 3.8)
    lines = [axes[0].plot(filtered.times, erp[best], linewidth=1)[0] for erp in erps.values()]
    axes[0].legend(lines, [name[:20] for name in erps], title="class", loc="upper left")
    axes[0].set(title="mean of the test epochs", ylabel="amplitude (deviations)")
    if slopes is not None:
        axes[1].plot(filtered.times, slopes[best], color="black", linewidth=1)
        axes[1].set(title="slope across locations", ylabel="gain for each step nearer attention")
    for ax in axes:
        ax.axvline(0, color="grey", linewidth=0.5)
        ax.set_xlabel("seconds from the event")
    run.save_figure(f"filter_erps-{fold.model}", _title(run, fold, f"filter {best + 1}"), figure)


def _draw_coefficients(
    run: CompletedRun, fold: Fold, times: np.ndarray, coefficients: np.ndarray, order: np.ndarray
) -> None:
    figure = heat_map(times, coefficients, [f"filter {f + 1}" for f in order], "coefficient")
    title = _title(run, fold, "Elastic Net on each filter, by rank")
    run.save_figure(f"elastic_net-{fold.model}", title, figure)
