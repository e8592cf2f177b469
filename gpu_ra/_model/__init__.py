"""From what a caller gives to laws and joint rows. It is read once, into a ``Book``."""
