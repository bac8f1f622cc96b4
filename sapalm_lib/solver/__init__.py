"""The method. With the paper open, read it in this order, and stop wherever you have enough.

1. algorithm1.py is Algorithm 1: select, read, gradient, step, prox and write.
2. Its lines are in schedules.py (select), oracle.py (the gradient and its noise), ../steps.py,
   blocks.py (the prox) and epochs.py (the count of updates). state.py is what the workers share,
   and waits.py has the barrier of the synchronous schedule.
3. algorithm2.py is Algorithm 2, whose delays are chosen.
4. solve.py and simulate.py check the user's arguments. fit.py puts a fit together, driver.py runs
   it, and threads.py and simulator.py are the workers of the two algorithms.
5. problem.py and workers.py are what a back end offers to all this, and general.py is the back end
   for any f.

hooks/ and checkpoint.py watch, judge and save a fit. adapters.py and journal.py let a kernel call
the user's compiled functions, and custom/ their rule or schedule. virtual_clock.py interleaves the
workers as if each had a core.
"""
