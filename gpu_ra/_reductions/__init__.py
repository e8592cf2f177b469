"""Problems that are solved by way of others. Each reduction has ``apply`` and ``invert``."""
