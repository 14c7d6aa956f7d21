"""The search: optimisers, the λ schedule, and many starts."""
