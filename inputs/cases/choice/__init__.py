"""Stage 3: the counts of one column and one region, with no case counted twice."""
