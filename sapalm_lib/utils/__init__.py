"""Checks, compilation, threads, memory and atomic files. Nothing here knows the method."""
