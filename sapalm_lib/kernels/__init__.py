"""Compiled code: arrays in, arrays out, no GIL. Start at ``work`` in general/algorithm1.py.

Two habits recur:

- A kernel allocates nothing. Its memory comes in a named tuple, such as a ``Workspace``.
- ``total + 0 * value`` adds nothing, but turns an overflow into a NaN that the driver sees.
"""
