"""The method of `sparsify`. Start reading at `families.py`."""
