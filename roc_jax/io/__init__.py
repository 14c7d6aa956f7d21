"""Files: tables, parameters, results, checkpoints, exports and reports."""
