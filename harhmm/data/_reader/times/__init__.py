"""From a column of times to strictly increasing seconds on a known clock."""
