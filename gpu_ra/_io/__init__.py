"""Writing files, tables and figures, and arrays that spill to the disk."""
