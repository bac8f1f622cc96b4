"""Regenerate every result and figure by running the notebooks with papermill, one at a time."""

import argparse
import ast
import importlib.util
import json
import re
import sys
import time
from dataclasses import dataclass
from pathlib import Path
from typing import Any

ROOT = Path(__file__).resolve().parent
PAPER_THREADS = [1, 2, 4, 8, 16]
PAPER_RANKS = [10, 20, 100]
WIDGET = "application/vnd.jupyter.widget-view+json"
NEEDED = (
    "ipykernel ipywidgets joblib matplotlib numba numpy pandas papermill psutil scipy seaborn "
    "sklearn tabulate threadpoolctl tqdm yaml"
)


@dataclass(frozen=True)
class Job:
    """One execution of a notebook."""

    notebook: str  # its name without the number
    parameters: dict[str, Any]
    variant: str = ""  # tells apart the jobs of one notebook
    reads: str = ""  # a pattern for the result files that it draws from
    needs: tuple[str, ...] = ()  # other files that it depends on
    optional: str = ""  # a module without which it is skipped

    @property
    def name(self) -> str:
        return "_".join(filter(None, [self.notebook, self.variant]))

    @property
    def source(self) -> Path:
        return next((ROOT / "notebooks").glob(f"[0-9][0-9]_{self.notebook}.ipynb"))

    @property
    def output(self) -> Path:
        return ROOT / str(self.parameters["output"])

    @property
    def executed(self) -> Path:
        return (ROOT / "runs" if self.output == ROOT else self.output) / f"{self.name}.ipynb"


def plan(threads: list[int], quick: bool, full: bool) -> list[Job]:
    """Every job, with the measurements before the notebooks that draw them."""
    where = {"output": "runs/quick" if quick else "."}
    size = where | {"n": 200 if quick else 2000}
    repeats = {"repeats": 2 if quick else 45} if quick or full else {}
    ranks = PAPER_RANKS[:2] if quick else PAPER_RANKS
    literal_ranks = PAPER_RANKS if full else PAPER_RANKS[: 1 if quick else 2]
    budget = {"budget": 600.0} if full else {}
    drawn = size | {"threads": threads}
    seeds = where | ({"seeds": 4} if quick else {})
    small_cluster = {"n": 200, "epochs": 4, "repeats": 1, "pairs": 1, "most_ranks": 1}
    small_model = {"ds": [10], "threads": [1, 2, 4], "columns": 200, "ranks": [1, 2, 10]}

    def runs(notebook: str, ds: list[int], more: dict[str, int]) -> list[Job]:
        grid = [(d, p) for d in ds for p in threads]
        return [
            Job(notebook, size | more | {"d": d, "threads": [p]}, f"d{d}_threads{p}")
            for d, p in grid
        ]

    return [
        Job("quickstart", where),
        *runs("sparse_pca", ranks, repeats),
        *runs("firm_pca", [10], repeats),
        *runs("literal", literal_ranks, {}),
        Job("figure1", drawn, reads="*_pca_*"),
        Job(
            "tables", drawn | {"ranks": ranks, "literal_ranks": literal_ranks}, reads="*_threads=*"
        ),
        Job("benchmark", size | repeats | {"ranks": ranks, "cold_start": not quick}),
        Job("lemma", where),
        Job("rates", seeds),
        Job("delay", size | ({"sizes": [64, 256]} if quick else {})),
        Job("asynchrony", size | ({"repeats": 1} if quick else {})),
        Job("saddle", where),
        Job("recovery", seeds),
        Job("own_problem", where),
        Job("peers", where | ({"shrink": 8, "budget": 0.1, "seeds": 1} if quick else budget)),
        Job("roofline", size | ({"ranks": [2, 10], "repeats": 1} if quick else {})),
        Job("completion", where | ({"count": 20_000} if quick else {})),
        Job("imputation", where | ({"repeats": 1} if quick else {})),
        Job("robust_pca", where | ({"n": 80} if quick else {})),
        Job("recommenders", where | ({"shrink": 400, "repeats": 1} if quick else {})),
        Job("your_data", where if quick else {"output": "runs"}),
        Job("explorer", where),
        Job(
            "sweep",
            where | ({"points": 1} if quick else {}),
            needs=("notebooks/sweep.yaml", "notebooks/13_recovery.ipynb"),
        ),
        Job("cluster", where | (small_cluster if quick else {}), optional="mpi4py"),
        Job("projection", size | (small_model if quick else {}), reads="cluster_*"),
    ]


def fingerprint(job: Job, wrote: list[str]) -> str:
    """Changes with the job's code, parameters, inputs or outputs."""
    import nbformat

    from sapalm_lib.lab import running

    inputs = sorted((job.output / "data" / "results").glob(job.reads)) if job.reads else []
    files = [*inputs, *(ROOT / name for name in (*job.needs, *wrote))]
    return running.fingerprint(nbformat.read(job.source, 4), files, job.parameters)


def is_done(job: Job) -> bool:
    """Whether the job has finished before, and nothing has changed since."""
    try:
        stamp = json.loads(job.executed.with_suffix(".done").read_bytes())
        return bool(stamp["fingerprint"] == fingerprint(job, stamp["wrote"]))
    except (OSError, ValueError, KeyError):
        return False


def execute(job: Job) -> None:
    """Run the notebook, and stamp it as done."""
    import nbformat

    from sapalm_lib.lab import running

    stamp, before = job.executed.with_suffix(".done"), job.source.read_bytes()
    stamp.unlink(missing_ok=True)
    try:
        notebook = running.execute(nbformat.read(job.source, 4), job.executed, job.parameters, ROOT)
    except running.Failure as failure:
        sys.exit(
            f"FAILED: {job.source.relative_to(ROOT)}, {failure}\n"
            f"See {job.executed.relative_to(ROOT)}. Add --resume to go on from there."
        )
    if job.source.read_bytes() != before:  # edited meanwhile: this run speaks for neither version
        return
    show_outputs(job, notebook)
    printed = "".join(o.get("text", "") for cell in notebook.cells for o in cell.get("outputs", []))
    wrote = re.findall(r"^wrote (.+)$", printed, re.MULTILINE)
    stamp.write_text(json.dumps({"wrote": wrote, "fingerprint": fingerprint(job, wrote)}))


def show_outputs(job: Job, executed: Any) -> None:
    """Copy a run's outputs into notebooks/, if it ran with that notebook's own defaults."""
    import nbformat
    import papermill

    defaults = papermill.inspect_notebook(job.source)
    if any(ast.literal_eval(defaults[k]["default"]) != v for k, v in job.parameters.items()):
        return
    source = nbformat.read(job.source, as_version=4)
    ran = {cell.id: cell for cell in executed.cells}
    for count, cell in enumerate((c for c in source.cells if c.cell_type == "code"), 1):
        # A widget needs its kernel, and would show an error in a stored notebook.
        outputs = [o for o in ran[cell.id].outputs if WIDGET not in o.get("data", {})]
        cell.execution_count, cell.outputs = count, outputs
        for output in cell.outputs:
            if "execution_count" in output:
                output.execution_count = count
    partial = job.executed.with_suffix(".partial")
    nbformat.write(source, partial)
    partial.replace(job.source)


def run(jobs: list[Job], resume: bool) -> None:
    """Execute the jobs in order, and exit at the first that fails."""
    began = time.perf_counter()
    for number, job in enumerate(jobs, 1):
        print(f"[{number}/{len(jobs)}] {job.name}", flush=True)
        if job.optional and not importlib.util.find_spec(job.optional):
            print(f"    skipped: {job.optional} is not installed")
            continue
        if resume and is_done(job):
            print("    skipped: already done")
            continue
        start = time.perf_counter()
        execute(job)
        print(f"    {time.perf_counter() - start:.0f} s")
    figures = jobs[0].output / "figures"
    where = (figures if figures.exists() else jobs[0].output).relative_to(ROOT)
    print(f"Done in {time.perf_counter() - began:.0f} s. The figures are in {where}/.")


def sweep(path: Path, resume: bool) -> None:
    """Run the points of a grid, and exit with 1 if any of them failed."""
    from sapalm_lib.lab import grids, sweeps

    try:
        grid = grids.read(path)
    except (OSError, ValueError) as error:
        sys.exit(str(error))
    folder = Path("runs", "sweeps", path.stem)
    table = sweeps.run(grid, ROOT / folder, Path.cwd(), resume)
    print(f"The table is {(folder / 'table.csv').as_posix()}.")
    if failed := table["folder"][table["status"] == "failed"].nunique():
        sys.exit(f"{failed} of {len(grid.points)} points failed. Add --resume to retry only those.")


def check_installed() -> None:
    """Exit with one line if a package is missing."""
    missing = [name for name in NEEDED.split() if importlib.util.find_spec(name) is None]
    if missing:
        sys.exit(
            f'Missing {", ".join(missing)}: run `make figures`, or `pip install -e ".[notebooks]"`.'
        )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    add, effort = parser.add_argument, parser.add_mutually_exclusive_group().add_argument
    effort("--quick", action="store_true", help="small sizes, written to runs/quick/ only")
    effort("--full", action="store_true", help="add the slow cells: literal d = 100, longer runs")
    add("--threads", type=int, nargs="+", default=PAPER_THREADS, metavar="N", help="thread counts")
    add("--only", nargs="+", action="extend", metavar="NAME", help="notebooks or jobs from --list")
    add("--resume", action="store_true", help="skip jobs that are done and unchanged")
    add("--list", action="store_true", help="show the jobs and run nothing")
    add("--sweep", type=Path, metavar="GRID.yaml", help="run one notebook over a grid instead")
    args = parser.parse_args()
    if args.sweep:
        if args.quick or args.full or args.only or args.list or args.threads is not PAPER_THREADS:
            parser.error("--sweep goes with --resume only; put other settings in the grid")
        check_installed()
        return sweep(args.sweep, args.resume)
    if min(args.threads) < 1:
        parser.error("--threads takes counts of at least 1")
    jobs = plan(sorted(set(args.threads)), args.quick, args.full)
    if args.only:
        wanted = {Path(name).stem for name in args.only}
        names = [{job.notebook, job.name, job.source.stem} for job in jobs]
        for name in wanted.difference(*names):
            choices = ", ".join(dict.fromkeys(job.notebook for job in jobs))
            parser.error(f"there is no notebook {name!r}; choose from {choices}")
        jobs = [job for job, known in zip(jobs, names, strict=True) if known & wanted]
    if args.list:
        for job in jobs:
            print(f"{job.name:28}{job.source.name:22}{job.parameters}")
    else:
        check_installed()
        run(jobs, args.resume)


if __name__ == "__main__":
    try:
        main()
    except KeyboardInterrupt:
        sys.exit("Interrupted. Add --resume to go on from here.")
