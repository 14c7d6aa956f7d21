"""Users' files: tables, units and parameters."""
