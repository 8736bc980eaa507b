"""Ways along a path. None of them names a particular loss or penalty."""
