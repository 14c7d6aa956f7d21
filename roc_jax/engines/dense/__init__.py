"""The fast engine for small dimensions, which carries the whole U(t)."""
