"""Regenerate every result and figure by running the notebooks with papermill, one at a time.

The paper's Figure 1 and Tables 1 and 2 come first. This file is the plan, and
notebooks/harness/runner.py carries it out.
"""

import argparse
import importlib.util
import os
import re
import sys
from collections.abc import Mapping
from dataclasses import dataclass, replace
from pathlib import Path
from types import ModuleType

# The runner lies beside the library, where a copy of this script finds it too.
sys.path.extend([f"{top}/notebooks" for top in sys.path if Path(top, "sapalm_lib").is_dir()])

from harness.jobs import STARTUP, Job, joined, selected

Changes = Mapping[str, object]  # to a notebook's parameters
NONE: Changes = {}

ROOT = Path(__file__).resolve().parent
PAPER_THREADS = [1, 2, 4, 8, 16]
PAPER_RANKS = [10, 20, 100]
SLOW_RANK = 50  # from which the literal method takes minutes
GROUPS = ["paper", "theory", "applications", "benchmarks"]
CPUS = os.cpu_count() or 1
NEEDED = (
    "ipykernel ipywidgets joblib matplotlib numba numpy pandas papermill psutil scipy seaborn "
    "sklearn tabulate threadpoolctl tqdm yaml"
)


@dataclass(frozen=True)
class Effort:
    """Which of the three runs this is: --quick, the usual one, or --full."""

    is_quick: bool
    is_full: bool
    output: str | None = None  # the user's folder

    def parameters(
        self, quick: Changes = NONE, usual: Changes = NONE, full: Changes = NONE, output: str = "."
    ) -> dict[str, object]:
        """A notebook's output folder, and the changes to its defaults for this run."""
        if self.is_quick:
            return {"output": self.output or "runs/quick", **quick}
        return {"output": self.output or output, **(full if self.is_full else usual)}

    def sized(
        self, quick: Changes = NONE, usual: Changes = NONE, full: Changes = NONE
    ) -> dict[str, object]:
        """The same for a notebook whose sizes follow from the paper's n."""
        return {"n": 200 if self.is_quick else 2000} | self.parameters(quick, usual, full)


def plan(
    threads: list[int],
    quick: bool,
    full: bool,
    output: str | None = None,
    ranks: list[int] | None = None,
) -> list[Job]:
    """Every job in the order of running. The paper's figure and tables come first."""
    effort = Effort(quick, full, output)
    jobs = {
        "paper": paper_jobs(effort, threads, ranks),
        "theory": theory_jobs(effort),
        "applications": application_jobs(effort),
        "benchmarks": benchmark_jobs(effort),
    }
    planned = [replace(job, group=group, root=ROOT) for group in GROUPS for job in jobs[group]]
    if quick:  # small sizes leave little but the start of a kernel
        return [replace(job, seconds=1.5 * STARTUP) for job in planned]
    return planned


def paper_jobs(effort: Effort, threads: list[int], own_ranks: list[int] | None) -> list[Job]:
    """The experiments of section 5, then the notebooks that draw from them."""
    ranks = own_ranks or (PAPER_RANKS[:2] if effort.is_quick else PAPER_RANKS)
    literal_ranks = ranks[:1] if effort.is_quick else ranks
    drawn = effort.sized() | {"threads": threads}
    needed = [d for d in literal_ranks if d < SLOW_RANK]
    tabulated = drawn | {"ranks": ranks, "literal_ranks": needed or literal_ranks[:1]}
    small_page = {"n": 100, "d": 4, "epochs": 4, "repeats": 1, "threads": [1, 2]}
    return [
        *(tuned_job("sparse_pca", effort, d, p) for d in ranks for p in threads),
        *(tuned_job("firm_pca", effort, ranks[0], p) for p in threads),
        Job("figure1", drawn | {"d": ranks[0]}, reads="*_pca_*"),
        *(
            literal_job(effort, d, p, d in (needed or ranks[:1]))
            for d in literal_ranks
            for p in threads
        ),
        Job("tables", tabulated, reads="*_threads=*"),
        Job("algorithm", effort.parameters(quick=small_page), seconds=15),
    ]


def tuned_job(notebook: str, effort: Effort, d: int, p: int) -> Job:
    """One cell of Figure 1 or of the tables: rank d on p threads."""
    repeats = 13 if d < 20 else 9 if d < 50 else 3  # a short fit's time is the noisier
    parameters = effort.sized({"repeats": 2}, usual={"repeats": repeats}, full={"repeats": 45})
    parameters.update(d=d, threads=[p])
    one_repeat = d / 33  # seconds, roughly, for a pair of fits and their histories
    return Job(notebook, parameters, f"d{d}_threads{p}", seconds=STARTUP + repeats * one_repeat)


def literal_job(effort: Effort, d: int, p: int, is_needed: bool) -> Job:
    """The same with the paper's update as written, whose time grows as d squared."""
    repeats = 3 if d <= 10 else 1
    parameters = effort.sized(quick={"repeats": 2}, usual={"repeats": repeats})
    parameters.update(d=d, threads=[p])
    one_repeat = d**2 / 30  # seconds, roughly, on one thread
    if p > CPUS:
        one_repeat = 0  # the notebook times no more threads than cores
    elif p > 1:
        one_repeat *= 1.5  # a run on one thread, and then a shorter one on p
    seconds = STARTUP + repeats * one_repeat
    return Job("literal", parameters, f"d{d}_threads{p}", seconds=seconds, is_slow=not is_needed)


def theory_jobs(effort: Effort) -> list[Job]:
    """The paper's lemma, theorems and claims, put to the test."""
    small_noise = {"samples": 4000, "features": 20, "batch": 64, "seconds": 1.0}
    return [
        Job("lemma", effort.parameters(), seconds=25),
        Job("rates", effort.parameters(quick={"seeds": 4}), seconds=15),
        Job("delay", effort.sized(quick={"sizes": [64, 256]}), seconds=20),
        Job("asynchrony", effort.sized(quick={"repeats": 1}), seconds=20),
        Job("saddle", effort.parameters(), seconds=10),
        Job("recovery", effort.parameters(quick={"seeds": 4}), seconds=15),
        Job("own_problem", effort.parameters(), seconds=20),
        Job("noise", effort.sized(quick=small_noise, usual={"seconds": 6.0}), seconds=55),
        Job(
            "rules", effort.sized(quick={"seeds": 1, "epochs": 4, "cost_ranks": [10]}), seconds=110
        ),
        Job("block_problems", effort.parameters(quick={"size": 20, "seeds": 2}), seconds=25),
    ]


def application_jobs(effort: Effort) -> list[Job]:
    """The library at work on data."""
    return [
        Job("quickstart", effort.parameters(), seconds=10),
        Job("completion", effort.parameters(quick={"count": 20_000}), seconds=45),
        Job("imputation", effort.parameters(quick={"repeats": 1}), seconds=40),
        Job("robust_pca", effort.parameters(quick={"n": 80}), seconds=40),
        Job("your_data", effort.parameters(output="runs"), seconds=15),
        Job("explorer", effort.parameters(), seconds=10),
        Job(
            "sweep",
            effort.parameters(quick={"points": 1}),
            seconds=80,
            needs=("notebooks/sweep.yaml", "notebooks/13_recovery.ipynb"),
        ),
        Job("counts", effort.parameters(quick={"ranks": [12, 13], "restarts": 3}), seconds=35),
    ]


def benchmark_jobs(effort: Effort) -> list[Job]:
    """The library against the hardware and against its peers."""
    benchmark = effort.sized(
        quick={"repeats": 2, "ranks": PAPER_RANKS[:2], "cold_start": False},
        usual={"repeats": 9},
        full={"repeats": 45},
    )
    peers = effort.parameters(
        quick={"shrink": 8, "budget": 0.1, "seeds": 1},
        usual={"seeds": 3},
        full={"budget": 600.0},
    )
    roofline = effort.sized(quick={"ranks": [2, 10], "repeats": 1}, usual={"repeats": 3})
    recommenders = effort.parameters(
        quick={"shrink": 400, "repeats": 1},
        usual={"repeats": 3, "users": 50_000, "large_users": 250_000},
    )
    cluster = effort.parameters(
        quick={"n": 200, "epochs": 4, "repeats": 1, "pairs": 1, "most_ranks": 1},
        usual={"epochs": 16, "repeats": 3, "pairs": 7},
    )
    projection = effort.sized(
        quick={"ds": [10], "threads": [1, 2, 4], "columns": 200, "ranks": [1, 2, 10]},
        full={"repeats": 9},
    )
    threads = effort.sized(
        quick={"ranks": [10], "threads": [4], "repeats": 1},
        usual={"height": 0.5},
        full={"repeats": 5},
    )
    space = effort.parameters(quick={"cells": 8000, "most_rank": 4, "seconds": 0.0, "every": 7})
    neighbours = effort.sized(quick={"rank": 3, "ranks": [4, 20], "repeats": 1})
    regression = effort.parameters(
        quick={"n": 40, "shares": [0.1], "repeats": 1},
        usual={"repeats": 3},
    )
    return [
        Job("benchmark", benchmark, seconds=90),
        Job("peers", peers, seconds=320),
        Job("roofline", roofline, seconds=65),
        Job("recommenders", recommenders, seconds=150),
        Job("cluster", cluster, seconds=230, optional="mpi4py"),
        Job("projection", projection, seconds=45, reads="cluster_*"),
        Job("threads", threads, seconds=100),
        Job("map", space, seconds=130),
        Job("neighbours", neighbours, seconds=60),
        Job("regression", regression, seconds=85),
    ]


def runner() -> ModuleType:
    """The module that runs jobs, or an exit with one line if it lacks a package."""
    missing = [name for name in NEEDED.split() if importlib.util.find_spec(name) is None]
    if missing:
        sys.exit(
            f'Missing {", ".join(missing)}: run `make figures`, or `pip install -e ".[notebooks]"`.'
        )
    return importlib.import_module("harness.runner")


def command_line() -> argparse.ArgumentParser:
    """The flags."""
    parser = argparse.ArgumentParser(description=__doc__)
    add = parser.add_argument
    effort = parser.add_mutually_exclusive_group().add_argument
    effort("--quick", action="store_true", help="small sizes, written to runs/quick/ only")
    effort("--full", action="store_true", help="more repeats, longer runs and the slow cells")
    add("--threads", type=int, nargs="+", default=PAPER_THREADS, metavar="N", help="thread counts")
    names = f"groups ({', '.join(GROUPS)}), or notebooks or jobs from --list"
    add("--only", nargs="+", action="extend", metavar="NAME", help=names)
    change = "set a parameter of each chosen notebook that has it"
    add("-p", nargs=2, action="append", default=[], metavar=("NAME", "VALUE"), help=change)
    add("--output", metavar="DIR", help="write there, and change no file of the repository")
    add("--resume", action="store_true", help="skip jobs that are done and unchanged")
    add("--pin", action="store_true", help="bind workers to physical cores, one socket first")
    add("--list", action="store_true", help="show the jobs and run nothing")
    add("--sweep", type=Path, metavar="GRID.yaml", help="run one notebook over a grid instead")
    return parser


def chosen_jobs(args: argparse.Namespace) -> list[Job]:
    """Those that the flags ask for, with the user's parameters."""
    given: dict[str, str] = dict(args.p)
    output = given.pop("output", args.output)
    output = output and str(Path(output).expanduser().resolve())
    threads = counts(given.get("threads"), "threads") or counts(str(args.threads), "--threads")
    # In the paper's group, those two and the rank make jobs of their own.
    ranks = [*counts(given.get("d"), "d"), *counts(given.get("ranks"), "ranks")]
    jobs = plan(sorted(set(threads)), args.quick, args.full, output, list(dict.fromkeys(ranks)))
    if args.only:
        jobs = selected(jobs, args.only)
    if not args.full:
        named = set(args.only or [])
        jobs = [job for job in jobs if not job.is_slow or named & {job.name, job.experiment}]
    return runner().with_parameters(jobs, given) if given else jobs


def counts(text: str | None, name: str) -> list[int]:
    """The numbers in a list, however it is typed."""
    words = re.findall(r"[^\s,\[\]()]+", "" if text in (None, "None") else str(text))
    if not all(word.isdecimal() and int(word) for word in words):
        raise ValueError(f"{name} takes counts of at least 1")
    return list(map(int, words))


def main() -> None:
    parser = command_line()
    args = parser.parse_args()
    if args.pin and not args.list:
        runner().pin()
    if args.sweep:
        others = args.quick, args.full, args.only, args.list, args.p, args.output
        if any(others) or args.threads is not PAPER_THREADS:
            parser.error(
                "--sweep goes with --resume only (and --pin); put other settings in the grid"
            )
        runner().sweep(ROOT, args.sweep, args.resume)
        return
    try:
        jobs = chosen_jobs(args)
    except ValueError as error:
        parser.error(str(error))
    if args.list:
        for job in jobs:
            print(f"{job.name:28}{job.group:14}{job.source.name:24}{job.parameters}")
    else:
        is_own_plan = not args.p and args.threads is PAPER_THREADS
        runner().run(joined(jobs), args.resume, is_own_plan)


if __name__ == "__main__":
    try:
        main()
    except KeyboardInterrupt:
        sys.exit("Interrupted. Add --resume to go on from here.")
    except OSError as error:  # such as a full disk
        sys.exit(f"FAILED: {error}")
