"""Running a problem: ``solve``, ``simulate``, the driver, results and checkpoints."""
