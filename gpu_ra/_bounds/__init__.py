"""A bracket: while it is being narrowed, and as the ``Bound`` that a caller gets."""
