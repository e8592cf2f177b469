"""A search for each kind of measure. It brings the proofs and the engine to bear on one bracket."""
