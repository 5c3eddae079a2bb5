"""What follows a sweep: the audit's findings, the analyses and the report."""

from jaxeeg.analysis.channel_importance import channel_importance
from jaxeeg.analysis.run import CompletedRun
from jaxeeg.evaluation.parallel import SweepRunner
from jaxeeg.evaluation.run_folder import RunFolder
from jaxeeg.evaluation.sweep import Sweep
from jaxeeg.launcher.config import RunConfig
from jaxeeg.launcher.console import Screen
from jaxeeg.launcher.experiment import load
from jaxeeg.report.audit import audit_of
from jaxeeg.report.page import FILE_NAME, write_report
from jaxeeg.report.plots.style import drawing
from jaxeeg.report.results import Results


def print_findings(folder: RunFolder, screen: Screen) -> None:
    findings, lack = audit_of(folder)
    for finding in findings:
        screen.say(f"Audit: {finding.sentence}", "bold red" if finding.verdict.leaks else None)
    if lack:
        screen.say(lack, "yellow")


def analyse(config: RunConfig, sweep: Sweep, runner: SweepRunner, screen: Screen) -> None:
    """Analyse a run whose folds are all settled. The papers' own analyses need classes."""
    run = CompletedRun(sweep, config.preparation, runner.map)
    papers = () if sweep.corpus.score_range else config.experiment.analyses
    with screen.console.status("analysing"), drawing(run.out):
        for analysis in (*papers, channel_importance):
            if (shown := load(analysis)(run)) is not None:
                screen.console.print(shown)


def report(folder: RunFolder, screen: Screen) -> None:
    run, page = Results(folder), folder.path / FILE_NAME
    with screen.console.status("writing the report"):
        write_report({folder.path.name: run}, page, run.out)
    screen.say(f"Report: {page}")
