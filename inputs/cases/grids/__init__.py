"""Stage 1: a grid of cells from a file, a workbook or a pandas object."""
