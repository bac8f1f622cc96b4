"""The jobs of run_all.py, and the choice among them. This needs only the standard library."""

import itertools
from dataclasses import dataclass, replace
from pathlib import Path
from typing import cast

STARTUP = 5.0  # seconds for a kernel and its imports


@dataclass(frozen=True)
class Job:
    """One execution of a notebook."""

    notebook: str  # its name without the number
    parameters: dict[str, object]
    variant: str = ""  # tells apart the jobs of one notebook
    group: str = ""
    seconds: float = STARTUP  # about what it takes in a fresh clone's usual run, on two cores
    is_slow: bool = False  # it runs only with --full, or when it is named
    reads: str = ""  # a pattern for the result files that it draws from
    needs: tuple[str, ...] = ()  # other files that it depends on
    optional: str = ""  # a module without which it is skipped
    root: Path = Path()  # the checkout

    @property
    def name(self) -> str:
        return f"{self.notebook}_{self.variant}" if self.variant else self.notebook

    @property
    def experiment(self) -> str:
        """Its name without a thread count."""
        return self.name.partition("_threads")[0]

    @property
    def source(self) -> Path:
        return next((self.root / "notebooks").glob(f"[0-9][0-9]_{self.notebook}.ipynb"))

    @property
    def output(self) -> Path:
        return self.root / str(self.parameters["output"])

    @property
    def executed(self) -> Path:
        folder = self.root / "runs" if self.output == self.root else self.output
        return folder / f"{self.name}.ipynb"

    @property
    def stamp(self) -> Path:
        return self.executed.with_suffix(".done")

    def shown(self, path: Path) -> str:
        """From the checkout, if it lies there."""
        return (path.relative_to(self.root) if path.is_relative_to(self.root) else path).as_posix()


def joined(jobs: list[Job]) -> list[Job]:
    """With one job for all the thread counts of an experiment, which saves starting kernels."""
    together = []
    for _, group in itertools.groupby(jobs, lambda job: job.experiment):
        first, *others = group
        if others:
            lists = [cast(list[int], job.parameters["threads"]) for job in (first, *others)]
            first = replace(
                first,
                parameters={**first.parameters, "threads": list(itertools.chain(*lists))},
                variant=f"d{first.parameters['d']}",
                seconds=first.seconds + sum(job.seconds - STARTUP for job in others),
            )
        together.append(first)
    return together


def selected(jobs: list[Job], names: list[str]) -> list[Job]:
    """The jobs with any of these names: a job's, a notebook's, a file's or a group's."""

    def names_of(job: Job) -> set[str]:
        return {job.name, job.experiment, job.notebook, job.source.stem, job.group}

    wanted = {Path(name).stem for name in names}
    for name in wanted:
        if not any(name in names_of(job) for job in jobs):
            in_order = sorted(jobs, key=lambda job: job.source)
            notebooks = dict.fromkeys(job.notebook for job in in_order)
            raise ValueError(
                f"there is no notebook {name!r}; choose from {', '.join(notebooks)}; "
                f"or a group: {', '.join(dict.fromkeys(job.group for job in jobs))}"
            )
    return [job for job in jobs if names_of(job) & wanted]
