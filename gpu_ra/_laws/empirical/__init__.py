"""Laws given as data: samples, weighted atoms and exceedance curves."""
