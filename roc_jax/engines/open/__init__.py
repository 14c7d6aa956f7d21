"""The open engine: figures of merit under dissipation (docs/method.md, "The open engine")."""
