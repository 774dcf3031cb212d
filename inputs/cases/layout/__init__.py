"""Stage 2: the table within a grid, with its header, its body and its dates."""
