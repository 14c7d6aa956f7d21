"""The terms of the cost, and their weights."""
