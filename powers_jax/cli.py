"""The `powers` command: arguments in, messages and exit codes out.

Everything heavy is imported inside the commands, so that help and usage errors come at once.
"""

import atexit
import contextlib
import gc
import importlib
import itertools
import json
import sys
import textwrap
import tomllib
import warnings
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

import click

import powers_jax as pj
from powers_jax.errors import Detached, InputError, JobsFailed, Notice, hearing_interrupts
from powers_jax.limits import size_text

_Command = Callable[..., Any]
_FOLDER = click.Path(file_okay=False, path_type=Path)
_COUNT = click.IntRange(min=1)
_RESUME = "Finished runs are kept, and the same command resumes."
_MOST_ROWS = 30
_UNITS = ((86400, "days"), (3600, "hours"), (60, "minutes"), (1, "seconds"))
_METHODS = ("grid", "halving", "refine")
_STUDIES = (
    "paper",
    "variance",
    "field",
    "scaling",
    "theory",
    "auto",
    "robustness",
    "constraints",
    "recommended",
    "search",
    "assumptions",
    "tracking",
)


@contextlib.contextmanager
def _plain_messages() -> Iterator[None]:
    """Each notice once, as one line, and errors without a traceback."""
    seen: set[str] = set()

    def show(message: Any, category: type[Warning], *_: Any) -> None:
        if (text := str(message)) not in seen:
            seen.add(text)
            click.echo(f"{'notice' if category is Notice else 'warning'}: {text}", err=True)

    def leave(code: int, message: str) -> None:
        click.echo(message, err=True)
        sys.exit(code)

    with warnings.catch_warnings():
        warnings.simplefilter("always", Notice)
        warnings.showwarning = show  # type: ignore[assignment]
        try:
            yield
        except InputError as error:
            leave(2, f"error: {error}")
        except BrokenPipeError:
            raise
        except OSError as error:
            leave(1, f"error: {error.filename or ''}: {error.strerror or error}. {_RESUME}")
        except JobsFailed as error:
            leave(1, f"error: {error}. {_RESUME}")
        except Detached as news:
            leave(0, f"{news}. Once they have ended, the same command goes on.")
        except KeyboardInterrupt:
            leave(130, f"\nInterrupted. {_RESUME}")


@contextlib.contextmanager
def _few_collections() -> Iterator[None]:
    """Scanning JAX's objects for garbage, on import and at exit, takes a sixth of a short run."""
    usual = gc.get_threshold()
    gc.set_threshold(500_000)
    atexit.register(gc.freeze)
    try:
        yield
    finally:
        gc.set_threshold(*usual)


class _Commands(click.Group):
    def invoke(self, ctx: click.Context) -> Any:
        with _few_collections(), _plain_messages(), hearing_interrupts():
            return super().invoke(ctx)


@click.group(cls=_Commands, context_settings={"help_option_names": ["-h", "--help"]})
@click.version_option(pj.__version__, prog_name="powers-jax")
def main() -> None:
    """Regret experiments in adversarial linear mixture MDPs."""
    if hasattr(sys.stdout, "reconfigure"):
        sys.stdout.reconfigure(errors="replace")


def _resource_options(command: _Command) -> _Command:
    options = [
        click.option(
            "--scheduler", metavar="ADDRESS", help="Run on this Dask scheduler's workers."
        ),
        click.option("--slurm", type=_COUNT, metavar="JOBS", help="Run as a SLURM job array."),
        click.option(
            "--slurm-option",
            multiple=True,
            metavar="KEY=VALUE",
            help="A submitit parameter, such as slurm_partition=gpu or timeout_min=60.",
        ),
        click.option("--detach", is_flag=True, help="Submit the SLURM jobs, and do not wait."),
        click.option("--workers", type=_COUNT, help="Batches at once [one per core or GPU]."),
        click.option("--memory-gb", type=float, help="Memory for each device [half of it]."),
        click.option("--batch-size", type=_COUNT, help="Runs in a batch [chosen for the device]."),
        click.option(
            "--same-code",
            is_flag=True,
            help="Keep stored runs of your own code that cannot be shown to be unchanged.",
        ),
        click.option("--plain", is_flag=True, help="Use jit and vmap alone, with no rewriting."),
        click.option("--quiet", is_flag=True, help="Show no progress."),
    ]
    for option in reversed(options):
        command = option(command)
    return command


def _metric_options(command: _Command) -> _Command:
    about = "Whether less or more of the metric is better, where that is not known."
    command = click.option("--better", type=click.Choice(["less", "more"]), help=about)(command)
    return click.option("--metric", metavar="NAME", help="What decides the best [regret].")(command)


def _slurm_option(text: str) -> tuple[str, Any]:
    key, equals, value = text.partition("=")
    if not equals:
        raise InputError(f"--slurm-option {text}: expected KEY=VALUE")
    with contextlib.suppress(tomllib.TOMLDecodeError):
        parsed = tomllib.loads(f"value = {value}")["value"]
        if isinstance(parsed, int | float | list | dict):
            return key, parsed
    return key, value


def _resources(
    scheduler: str | None,
    slurm: int | None,
    slurm_option: tuple[str, ...],
    quiet: bool,
    detach: bool,
    **rest: Any,
) -> dict[str, Any]:
    if scheduler and slurm:
        raise InputError("give --scheduler or --slurm, not both")
    if (slurm_option or detach) and not slurm:
        raise InputError(f"{'--detach' if detach else '--slurm-option'} needs --slurm")
    if scheduler or slurm:
        import jax

        jax.config.update("jax_platforms", "cpu")  # The driver must not take a worker's GPU.
    options: dict[str, Any] = {}
    for key, value in map(_slurm_option, slurm_option):
        lines = key in ("slurm_setup", "slurm_teardown") and isinstance(value, str)
        options[key] = [*options.get(key, []), value] if lines else value
    where = pj.Slurm(slurm, options, detach=detach) if slurm else scheduler
    return {"scheduler": where, "progress": not quiet, **rest}


def _show(results: "pj.Results") -> None:
    from powers_jax.reports.rankings import negative_regret, ranking
    from powers_jax.reports.selection import View

    view = View(results)
    rows = sorted(row for problem in view.problems for row in problem)
    if len(rows) > _MOST_ROWS:
        rows = [row for problem in view.problems for row in view.leaders(problem)][:_MOST_ROWS]
        click.echo(f"{len(rows)} of {len(results):,} settings, each the best of its learner:")
    if len(view.problems) == 1:
        click.echo(view.problem_name(0))
    click.echo(ranking(view, rows, brief=True).text())
    if negative := negative_regret(view, rows):
        click.echo(negative)
    click.echo(f"Intervals are 95% over seeds. All settings are in {results.folder}/summary.csv")


@main.command()
@click.argument("experiment", metavar="FILE|PRESET")
@click.option("--out", type=_FOLDER, required=True, metavar="DIR", help="The folder for results.")
@click.option("--seeds", type=_COUNT, metavar="N", help="In place of the file's seeds.")
@click.option("--episodes", type=_COUNT, metavar="K", help="In place of the file's episodes.")
@click.option(
    "--keep-states", is_flag=True, help="Keep final states, to go on from with a larger K."
)
@click.option("--part", metavar="I/N", help="Do only share I, from 0, of N, in your own job array.")
@_resource_options
def run(
    experiment: str, out: Path, seeds: int | None, episodes: int | None, **options: Any
) -> None:
    """Run an experiment file or a preset, or resume it."""
    resources = _resources(**options)
    results = pj.run(
        pj.load_experiment(experiment, seeds=seeds, episodes=episodes), out, **resources
    )
    if results.done.all():
        _show(results)
    elif options["part"] and not options["detach"]:
        click.echo(
            f"Part {options['part']} is done, and so are {results.done.sum():,} of all "
            f"{results.done.size:,} runs. The last part to finish writes {out}/summary.csv"
        )


@main.command()
@click.argument("folder", metavar="DIR", type=_FOLDER)
def status(folder: Path) -> None:
    """Show what is done, running, queued and failed, and the time left."""
    from powers_jax.sweeps.status import status

    click.echo(status(folder))


@main.command()
@click.argument("name", required=False)
def presets(name: str | None) -> None:
    """List the experiments that are shipped, or print one to start your own from."""
    from powers_jax.experiments.presets import preset_path, presets

    if name is not None:
        return click.echo(preset_path(name).read_text("utf-8"), nl=False)
    for one in presets():
        comments = itertools.takewhile(
            lambda line: line.startswith("#"), preset_path(one).read_text("utf-8").splitlines()
        )
        about = " ".join(line.lstrip("# ") for line in comments)
        click.echo(textwrap.fill(f"{one:<23} {about}", 100, subsequent_indent=" " * 24))


@main.command()
@click.argument("experiment", metavar="FILE|PRESET")
@click.option("--out", type=_FOLDER, required=True, metavar="DIR", help="The folder for results.")
@click.option("--method", type=click.Choice(_METHODS), help="[the file's, or grid]")
@click.option("--rounds", type=_COUNT, help="In which refine draws new settings [4].")
@click.option("--search-seed", type=int, metavar="N", help="Not 0 for a second search.")
@_metric_options
@click.option("--across", type=click.Choice(["rewards"]), help="One setting for all adversaries.")
@click.option("--seeds", type=_COUNT, help="Tuning seeds [the file's, or 20].")
@_resource_options
def tune(experiment: str, out: Path, **options: Any) -> None:
    """Choose settings on tuning seeds, and run them on fresh ones."""
    resources = _resources(**options)
    results = pj.tune(pj.load_experiment(experiment), out, **resources)
    tuning = results.metadata["tuning"]
    share = f" of the full grid's {tuning['grid_runs']:,}" * (tuning["method"] != "refine")
    click.echo(f"Chosen with {tuning['runs']:,}{share} runs.")
    _show(results)


@main.command()
@click.argument("experiment", metavar="FILE|PRESET")
@click.option("--json", "as_json", is_flag=True, help="Print JSON.")
@click.option("--no-trial", is_flag=True, help="Skip the short trial that estimates the time.")
def check(experiment: str, as_json: bool, no_trial: bool) -> None:
    """Validate an experiment, size it, and estimate its time. Nothing is written."""
    from powers_jax.readers.account import listing
    from powers_jax.readers.previews import preview_text

    found = pj.check(pj.load_experiment(experiment), trial=not no_trial)
    if as_json:
        return click.echo(json.dumps(found, indent=2))
    for mdp in found["mdps"][:_MOST_ROWS]:
        support = f", {mdp['support']} support" if mdp["support"] else ""
        sizes = "{name}: {states} states, {actions} actions, d = {dim}, H = {horizon}"
        values = "; optimal value {optimal_value:.8g}, uniform policy {uniform_value:.8g}"
        click.echo(sizes.format(**mdp) + support + values.format(**mdp))
        if "budget" in mdp:
            limit = "  budget {budget:.8g}, least cost {least_cost:.8g}: the constraint {verb} "
            limit += "under the MDP's own rewards, with multiplier {multiplier:.6g}"
            click.echo(limit.format(verb="binds" if mdp["binds"] else "does not bind", **mdp))
        for kind in ("state", "action"):
            if names := mdp[f"{kind}_names"]:
                click.echo(f"  {kind}s, in order: {listing(names, 24)}")
    for series in found["series"][:_MOST_ROWS]:
        click.echo(preview_text(series))
    click.echo(
        "settings: {settings:,}; runs: {runs:,}; steps: {steps:.3g}; compilations: {compilations}\n"
        "about {memory} of memory on {platform}, and {disk} on disk".format(
            memory=size_text(found["memory_bytes"]), disk=size_text(found["disk_bytes"]), **found
        )
    )
    if not no_trial:
        amount, unit = next(
            (found["seconds"] / n, u) for n, u in _UNITS if found["seconds"] >= 2 * n or n == 1
        )
        click.echo(f"about {amount:,.0f} {unit} on this machine, going by a short trial")


@main.command()
@click.argument("folders", metavar="DIR...", type=_FOLDER, nargs=-1, required=True)
@click.option("--out", type=_FOLDER, metavar="DIR", help="Where to write [the same folder].")
@click.option("--maths", is_flag=True, help="Set $...$ in labels as mathematics.")
@_metric_options
def report(folders: tuple[Path, ...], out: Path | None, **options: Any) -> None:
    """Write tables, figures and report.html from the results in one folder or several."""
    click.echo(pj.report(list(folders), out, **options))


@main.command()
@click.option("--out", type=_FOLDER, default="results/reproduce", show_default=True, metavar="DIR")
@_resource_options
def reproduce(out: Path, **options: Any) -> None:
    """The paper's figure, and then the same comparison with everything tuned."""
    resources = _resources(**options)
    from powers_jax.studies.reproduction import reproduce

    click.echo(reproduce(out, resources).publish(out, "regret"))


@main.command()
@click.argument("name", type=click.Choice(_STUDIES))
@click.option("--out", type=_FOLDER, metavar="DIR", help="The folder for results [results/NAME].")
@_resource_options
def study(name: str, out: Path | None, **options: Any) -> None:
    """Rerun one of the studies in docs/findings.md."""
    resources, folder = _resources(**options), out or Path("results", name)
    findings = importlib.import_module(f"powers_jax.studies.{name}").study(folder, resources)
    click.echo(findings.publish(folder, name))
