"""The contract every engine keeps, the choice among engines, and the CUDA engine."""
