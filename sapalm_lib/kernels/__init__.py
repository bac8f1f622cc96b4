"""Compiled code: arrays in, arrays out, no GIL. Start at ``work`` in composite.py.

Three habits recur:

- A kernel allocates nothing. Its room comes in a named tuple, such as a worker's ``Desk``.
- ``total + 0 * value`` adds nothing, but turns an overflow into a NaN that the driver sees.
- ``range(n if wanted else 0)`` is a loop that may be skipped.
"""
