"""What follows a sweep: the audit's findings, the analyses and the report."""

from collections.abc import Sequence

from jaxeeg.analysis.channel_importance import channel_importance
from jaxeeg.analysis.run import CompletedRun
from jaxeeg.data.corpus import Corpus
from jaxeeg.evaluation.plan import Fold
from jaxeeg.evaluation.run_folder import RunFolder
from jaxeeg.launcher.screen import Screen
from jaxeeg.launcher.setup import Setup
from jaxeeg.report.audit import audit_of
from jaxeeg.report.page import FILE_NAME, write_report
from jaxeeg.report.plots.style import drawing
from jaxeeg.report.results import Results


def say_findings(folder: RunFolder, screen: Screen) -> None:
    findings, lack = audit_of(folder)
    for finding in findings:
        screen.say(f"Audit: {finding.sentence}", "bold red" if finding.verdict.leaks else None)
    if lack:
        screen.say(lack, "yellow")


def analyse(
    setup: Setup, corpus: Corpus, folds: Sequence[Fold], folder: RunFolder, screen: Screen
) -> None:
    """For a run whose folds are all settled. The papers' analyses are all of classes."""
    run = CompletedRun(folder, corpus, setup.preparation, setup.models, folds)
    with screen.console.status("analysing"), drawing(run.out):
        for analysis in (
            *(() if corpus.score_range else setup.experiment.analyses),
            channel_importance,
        ):
            if (shown := analysis(run)) is not None:
                screen.console.print(shown)


def report(folder: RunFolder, screen: Screen) -> None:
    run, page = Results(folder), folder.path / FILE_NAME
    with screen.console.status("writing the report"):
        write_report({folder.path.name: run}, page, run.out)
    screen.say(f"Report: {page}")
