"""The parts of GLRM: from a mixed table to numbers, their factor analysis, and the way back."""
