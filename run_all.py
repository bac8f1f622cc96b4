"""Regenerate every result and figure by running the notebooks with papermill, one at a time."""

import argparse
import ast
import hashlib
import importlib.util
import json
import logging
import os
import re
import sys
import tempfile
import time
from dataclasses import dataclass
from pathlib import Path
from typing import Any

ROOT = Path(__file__).resolve().parent
PAPER_THREADS = [1, 2, 4, 8, 16]
PAPER_RANKS = [10, 20, 100]
KERNEL = "sapalm-run-all"
NEEDED = (
    "ipykernel joblib matplotlib numba numpy pandas papermill psutil scipy seaborn sklearn "
    "tabulate threadpoolctl tqdm"
)


@dataclass(frozen=True)
class Job:
    """One execution of a notebook."""

    notebook: str  # its name without the number
    parameters: dict[str, Any]
    variant: str = ""  # tells apart the jobs of one notebook
    reads: str = ""  # a pattern for the result files that it draws from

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

    def sweep(notebook: str, ds: list[int], more: dict[str, int]) -> list[Job]:
        grid = [(d, p) for d in ds for p in threads]
        return [
            Job(notebook, size | more | {"d": d, "threads": [p]}, f"d{d}_threads{p}")
            for d, p in grid
        ]

    return [
        Job("quickstart", where),
        *sweep("sparse_pca", ranks, repeats),
        *sweep("firm_pca", [10], repeats),
        *sweep("literal", literal_ranks, {}),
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
    ]


def digest(paths: list[Path], *more: Any) -> str:
    """A hash of these files and values. A missing file counts as empty."""
    contents = [path.read_bytes() if path.exists() else b"" for path in paths]
    return hashlib.sha256(repr(more).encode() + b"".join(contents)).hexdigest()


def fingerprint(job: Job, wrote: list[str]) -> str:
    """Changes with the job's code, parameters, inputs or outputs."""
    cells = json.loads(job.source.read_bytes())["cells"]
    code = ["".join(cell["source"]) for cell in cells if cell["cell_type"] == "code"]
    inputs = sorted((job.output / "data" / "results").glob(job.reads)) if job.reads else []
    library = sorted((ROOT / "sapalm_lib").rglob("*.py"))
    return digest([*library, *inputs, *(ROOT / name for name in wrote)], code, job.parameters)


def is_done(job: Job) -> bool:
    """Whether the job has finished before, and nothing has changed since."""
    try:
        stamp = json.loads(job.executed.with_suffix(".done").read_bytes())
        return bool(stamp["fingerprint"] == fingerprint(job, stamp["wrote"]))
    except (OSError, ValueError, KeyError):
        return False


def execute(job: Job) -> None:
    """Run the notebook, and stamp it as done."""
    import papermill

    stamp = job.executed.with_suffix(".done")
    stamp.parent.mkdir(parents=True, exist_ok=True)
    stamp.unlink(missing_ok=True)
    job.executed.unlink(missing_ok=True)
    before = job.source.read_bytes()
    notebook = papermill.execute_notebook(
        job.source,
        job.executed,
        job.parameters,
        kernel_name=KERNEL,
        language="python",
        cwd=ROOT,
        progress_bar={"leave": False} if sys.stderr.isatty() else False,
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
        cell.execution_count, cell.outputs = count, ran[cell.id].outputs
        for output in cell.outputs:
            if "execution_count" in output:
                output.execution_count = count
    partial = job.executed.with_suffix(".partial")
    nbformat.write(source, partial)
    partial.replace(job.source)


def failure(job: Job, error: Exception) -> str:
    """Name the notebook, the cell and the cause."""
    where, cause = "", f"{type(error).__name__}: {error}"
    if hasattr(error, "ename") and hasattr(error, "evalue"):
        cause = f"{error.ename}: {error.evalue}"
    if job.executed.exists():
        cells = [c for c in json.loads(job.executed.read_bytes())["cells"] if "outputs" in c]
        for count, cell in enumerate(cells, 1):
            if cell["metadata"].get("papermill", {}).get("start_time"):  # the last to start
                where = f", cell [{count}] `{''.join(cell['source']).partition(chr(10))[0]}`"
    return (
        f"FAILED: {job.source.relative_to(ROOT)}{where}\n{cause}\n"
        f"See {job.executed.relative_to(ROOT)}. Add --resume to go on from there."
    )


def use_this_python(folder: Path) -> None:
    """Offer Jupyter a throwaway kernel: this interpreter, with this checkout's library."""
    paths = os.pathsep.join(filter(None, [str(ROOT), os.environ.get("PYTHONPATH")]))
    spec = {
        "argv": [
            sys.executable,
            "-m",
            "ipykernel_launcher",
            "-f",
            "{connection_file}",
            "--log-level=CRITICAL",
        ],
        "display_name": "Python 3",
        "language": "python",
        "env": {"PYTHONPATH": paths},
    }
    (folder / "kernels" / KERNEL).mkdir(parents=True)
    (folder / "kernels" / KERNEL / "kernel.json").write_text(json.dumps(spec))
    os.environ["JUPYTER_PATH"] = str(folder)


def run(jobs: list[Job], resume: bool) -> None:
    """Execute the jobs in order, and exit at the first that fails."""
    missing = [name for name in NEEDED.split() if importlib.util.find_spec(name) is None]
    if missing:
        sys.exit(
            f'Missing {", ".join(missing)}: run `make figures`, or `pip install -e ".[notebooks]"`.'
        )
    logging.getLogger("papermill").setLevel(logging.ERROR)
    began = time.perf_counter()
    with tempfile.TemporaryDirectory() as folder:
        use_this_python(Path(folder))
        for number, job in enumerate(jobs, 1):
            print(f"[{number}/{len(jobs)}] {job.name}", flush=True)
            if resume and is_done(job):
                print("    skipped: already done")
                continue
            start = time.perf_counter()
            try:
                execute(job)
            except Exception as error:
                sys.exit(failure(job, error))
            print(f"    {time.perf_counter() - start:.0f} s")
    figures = (jobs[0].output / "figures").relative_to(ROOT)
    print(f"Done in {time.perf_counter() - began:.0f} s. The figures are in {figures}/.")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    add, effort = parser.add_argument, parser.add_mutually_exclusive_group().add_argument
    effort("--quick", action="store_true", help="small sizes, written to runs/quick/ only")
    effort("--full", action="store_true", help="add the slow cells: literal d = 100, longer runs")
    add("--threads", type=int, nargs="+", default=PAPER_THREADS, metavar="N", help="thread counts")
    add("--only", nargs="+", action="extend", metavar="NAME", help="notebooks or jobs from --list")
    add("--resume", action="store_true", help="skip jobs that are done and unchanged")
    add("--list", action="store_true", help="show the jobs and run nothing")
    args = parser.parse_args()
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
        run(jobs, args.resume)


if __name__ == "__main__":
    try:
        main()
    except KeyboardInterrupt:
        sys.exit("Interrupted. Add --resume to go on from here.")
