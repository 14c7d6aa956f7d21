"""The engine for large sparse Hamiltonians with few states to follow."""
