"""The innermost loops, as vector code. Nothing here knows the method."""
