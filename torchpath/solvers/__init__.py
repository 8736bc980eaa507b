"""The solution at a given λ. No solver names a particular loss or penalty."""
