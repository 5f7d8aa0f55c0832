"""Run the benchmark, or report on the last run: `python -m benchmarks --help`."""

import json
import sys

import click

from benchmarks import report, runner
from benchmarks.contenders import CONTENDERS
from benchmarks.options import store_options
from benchmarks.suites import SUITES, choose


@click.command()
@click.argument("suites", nargs=-1, type=click.Choice(list(SUITES)))
@store_options
@click.option(
    "--repeats", default=3, show_default=True, help="Runs of each row that has a target for its time."
)
@click.option("--brief-repeats", default=3, show_default=True, help="Runs of each slow peer or side row.")
@click.option(
    "--only", multiple=True, type=click.Choice(list(CONTENDERS)), help="Leave out other contenders."
)
@click.option("--timeout", default=900.0, show_default=True, help="Seconds after which a run is stopped.")
@click.option("--again", is_flag=True, help="Print the tables from the kept samples, and run nothing.")
@click.option("--plot", type=click.Path(dir_okay=False), help="Draw the growth suite to this file.")
def main(suites, folder, scale, repeats, brief_repeats, only, timeout, again, plot):
    """Time SUITES (by default all), check every answer, and print Markdown tables. A wrong answer exits 1."""
    suites, kept = suites or tuple(SUITES), folder / f"samples-{scale:g}.json"
    samples = json.loads(kept.read_text()) if kept.exists() else {}
    if not again:
        rows = choose(suites, only or CONTENDERS, repeats, brief_repeats)
        runner.prepare(rows, folder, scale)
        samples |= {row.key: [] for row in rows}
        for row, sample in runner.run(rows, folder, scale, timeout):
            samples[row.key].append(sample)
            kept.write_text(json.dumps(samples))
            click.echo(f"{row.key}: {report.brief(sample)}", err=True)
    results = report.Results(samples, scale)
    click.echo(report.machine())
    for name in suites:
        click.echo(f"\n### {name}\n\n{results.table(SUITES[name])}")
    if plot:
        from benchmarks.growth import draw

        draw(results, plot)
    sys.exit(any(sample.get("wrong") for runs in samples.values() for sample in runs))


main()
