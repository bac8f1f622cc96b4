"""How workers share out the blocks: atomic counters, and no lock."""
