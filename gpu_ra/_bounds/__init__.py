"""What a caller gets: a ``Bound``, and the ends and evidence that it is made of."""
