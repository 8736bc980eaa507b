"""Reading features from a plain nn.Module, and writing a solution into one."""
