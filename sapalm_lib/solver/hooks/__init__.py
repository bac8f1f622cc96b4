"""What the driver calls while the workers run, and while they pause. None of it is in the paper.

stopping.py ends a fit, recorder.py keeps its history, monitor.py shows it, and safeguard.py catches
a divergence. A control (control.py) steers the step: adaptive_step.py and variance_reduction.py.
"""
