"""What the repository's notebooks share: parameters, result files and the look of figures."""

from .drawing import COLOURS, label_seconds, plot_runs, save_figure, save_table, thread_style
from .parameters import check_parameters
from .records import (
    cores,
    data_file,
    load_runs,
    located,
    machine,
    new_folder,
    root,
    save_csv,
    save_runs,
)
from .timing import histories, least_disturbed, paired_runs

__all__ = [
    "COLOURS",
    "check_parameters",
    "cores",
    "data_file",
    "histories",
    "label_seconds",
    "least_disturbed",
    "load_runs",
    "located",
    "machine",
    "new_folder",
    "paired_runs",
    "plot_runs",
    "root",
    "save_csv",
    "save_figure",
    "save_runs",
    "save_table",
    "thread_style",
]
