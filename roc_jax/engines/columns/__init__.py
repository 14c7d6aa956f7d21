"""The fast engine for large dimensions, which follows only the computational states."""
