"""Running the jobs of run_all.py with papermill, and telling which are done already."""

import contextlib
import dataclasses
import importlib.util
import itertools
import json
import os
import sys
import time
from pathlib import Path

import nbformat

from harness import outputs
from harness.jobs import Job
from sapalm_lib import lab
from sapalm_lib.lab import contention, grids, paths, running, sweeps
from sapalm_lib.lab.parameters import REGENERATING, defaults_of, typed_like, unknown
from sapalm_lib.utils import topology


def fingerprint(job: Job, wrote: list[str]) -> str:
    """Changes with the job's code, parameters, inputs or outputs."""
    files = paths.harness_files(job.root)
    if job.reads:
        files += sorted((job.output / "data" / "results").glob(job.reads))
    files += [job.root / name for name in (*job.needs, *wrote)]
    return running.fingerprint(nbformat.read(job.source, 4), files, job.parameters)


def is_done(job: Job) -> bool:
    """Whether the job has finished before on as many cores, and nothing has changed since."""
    try:
        stamp = json.loads(job.stamp.read_bytes())
        is_as_good = stamp["cores"] >= lab.cores() and stamp["pinned"] == _pins()
        return bool(is_as_good and stamp["fingerprint"] == fingerprint(job, stamp["wrote"]))
    except (OSError, ValueError, KeyError):
        return False


def pin() -> None:
    """Have the notebooks that start from now on bind each worker of a fit to a core."""
    if not hasattr(os, "sched_setaffinity"):
        sys.exit("--pin needs Linux. Leave it out.")
    os.environ[topology.PIN] = "1"


def _pins() -> bool:
    return topology.PIN in os.environ


def with_parameters(jobs: list[Job], given: dict[str, str]) -> list[Job]:
    """Each job gets those that its notebook has. It prints which notebooks those are."""
    defaults = {
        source: defaults_of(nbformat.read(source, 4)) for source in {job.source for job in jobs}
    }
    for name, text in given.items():
        having = sorted(source.stem for source in defaults if name in defaults[source])
        if not having:
            known = sorted({name for names in defaults.values() for name in names})
            raise ValueError(f"No chosen notebook has it. {unknown('parameter', name, known)}")
        print(f"{name} = {text} in {', '.join(having)}", flush=True)

    def changed(job: Job) -> Job:
        own = defaults[job.source]
        is_of_the_paper = job.group == "paper" and job.notebook != "algorithm"
        planned = {"d", "ranks", "threads"} if is_of_the_paper else set()
        try:
            values = {
                name: typed_like(
                    own[name], name, text if isinstance(own[name], str) else _resolve_type(text)
                )
                for name, text in given.items()
                if name in own and name not in planned
            }
        except ValueError as error:
            raise ValueError(f"In {job.source.name}: {error}") from None
        return dataclasses.replace(job, parameters=job.parameters | values)

    return list(map(changed, jobs))


def _resolve_type(text: str) -> object:
    """As papermill's -p reads a value."""
    for read in {"True": True, "False": False, "None": None}.__getitem__, int, float:
        with contextlib.suppress(KeyError, ValueError):
            return read(text)
    return text


def execute(job: Job, is_own_plan: bool = True) -> list[str]:
    """Run the notebook, and stamp it as done. Returns the files that it wrote."""
    before = job.source.read_bytes()
    job.stamp.unlink(missing_ok=True)
    relay = outputs.Relay(say)
    try:
        notebook = running.execute(
            nbformat.read(job.source, 4),
            job.executed,
            job.parameters,
            job.root,
            stdout_file=relay,
            stderr_file=relay,
        )
    except running.Failure as failure:
        sys.exit(
            f"FAILED: {job.source.relative_to(job.root)}, {failure}\n"
            f"See {job.shown(job.executed)}. Add --resume to go on from there."
        )
    wrote = outputs.written_files(notebook)
    if job.source.read_bytes() != before:  # edited meanwhile: this run speaks for neither version
        return wrote
    changed = changed_parameters(job)
    # A notebook keeps the outputs that go with the committed figures, at its default rank.
    if is_own_plan and not ("output" in changed or "d" in changed or outputs.is_partial(notebook)):
        outputs.show_in(job.source, notebook, changed, job.root)
    stamp = {"wrote": wrote, "fingerprint": fingerprint(job, wrote)}
    job.stamp.write_text(json.dumps(stamp | {"cores": lab.cores(), "pinned": _pins()}))
    return wrote


def changed_parameters(job: Job) -> dict[str, object]:
    """Those of the job's parameters that differ from its notebook's defaults."""
    defaults = defaults_of(nbformat.read(job.source, 4))
    return {name: value for name, value in job.parameters.items() if value != defaults.get(name)}


def say(line: str) -> None:
    """Print a line under that of the job."""
    print(f"    {line}", flush=True)


class Forecast:
    """The time that is left: the jobs' usual seconds, at the pace of this run so far."""

    def __init__(self) -> None:
        # As if some minutes had gone as usual, so that one compilation does not set the pace.
        self._usual = 300.0
        self._taken = 300.0

    def record(self, job: Job, seconds: float) -> None:
        """Learn from a job that has run."""
        self._usual += job.seconds
        self._taken += seconds

    def time_for(self, jobs: list[Job]) -> str:
        """In words."""
        return duration(sum(job.seconds for job in jobs) * self._taken / self._usual)


def duration(seconds: float) -> str:
    """In seconds, or from a minute and a half in minutes."""
    return f"{seconds:.0f} s" if seconds < 90 else f"{seconds / 60:.0f} min"


def run(jobs: list[Job], resume: bool, is_own_plan: bool = True) -> None:
    """Execute the jobs in order, and exit at the first that fails."""
    began = time.perf_counter()
    if is_own_plan:
        os.environ[REGENERATING] = "1"
    for folder in {job.output for job in jobs if job.output.is_relative_to(job.root)}:
        hide_from_git(folder)
    warn_if_busy()
    forecast = Forecast()
    wrote: list[str] = []
    due = [not reason_to_skip(job, resume) for job in jobs]
    for index, job in enumerate(jobs):
        left = forecast.time_for(list(itertools.compress(jobs[index:], due[index:])))
        print(f"[{index + 1}/{len(jobs)}] {job.name} (about {left} left)", flush=True)
        if reason := reason_to_skip(job, resume):  # an earlier job may have changed its inputs
            say(f"skipped: {reason}")
        else:
            start = time.perf_counter()
            wrote += execute(job, is_own_plan)
            seconds = time.perf_counter() - start
            forecast.record(job, seconds)
            say(f"{seconds:.0f} s")
        if job.notebook == "tables":
            announce_paper(jobs[: index + 1], time.perf_counter() - began)
    folders = sorted(
        {f"{Path(name).parent.as_posix()}/" for name in wrote if name.endswith(".png")}
    )
    where = f" The figures are in {' and '.join(folders)}." if folders else ""
    print(f"Done in {time.perf_counter() - began:.0f} s.{where}")


def hide_from_git(folder: Path) -> None:
    """If it is a new one."""
    if not folder.exists():
        folder.mkdir(parents=True)
        (folder / ".gitignore").write_text("*\n")


def reason_to_skip(job: Job, resume: bool) -> str:
    """Empty if the job should run."""
    if job.optional and not importlib.util.find_spec(job.optional):
        return f"{job.optional} is not installed"
    if resume and is_done(job):
        return "already done"
    return ""


def warn_if_busy() -> None:
    """Look at the machine for a moment, so that the user can clear it before any time is taken."""
    before = contention.usage_by_others()
    time.sleep(0.5)
    other_cores = contention.usage_by_others().cores_since(before)
    if contention.is_busy(other_cores):
        print(contention.busy_note(other_cores), flush=True)


def announce_paper(finished: list[Job], seconds: float) -> None:
    """Say where the paper's results are, before the run goes on."""
    folder = finished[-1].shown(finished[-1].output / "figures")
    print(f"The paper's results are ready, after {duration(seconds)}:")
    if any(job.notebook == "figure1" for job in finished):
        say(f"Figure 1 is {folder}/figure1.png")
    say(f"Table 1 is {folder}/table1.md")
    say(f"Table 2 is {folder}/table2.md")


def sweep(root: Path, path: Path, resume: bool) -> None:
    """Run the points of a grid, and exit with 1 if any of them failed."""
    try:
        grid = grids.read(path)
    except (OSError, ValueError) as error:
        sys.exit(str(error))
    folder = Path("runs", "sweeps", path.stem)
    table = sweeps.run(grid, root / folder, Path.cwd(), resume)
    print(f"The table is {(folder / 'table.csv').as_posix()}.")
    failed = table["folder"][table["status"] == "failed"].nunique()
    if failed:
        sys.exit(f"{failed} of {len(grid.points)} points failed. Add --resume to retry only those.")
