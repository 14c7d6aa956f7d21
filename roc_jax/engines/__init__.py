"""Propagators: the reference engine and the fast ones, behind one interface."""
