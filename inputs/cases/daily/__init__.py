"""Stage 4: one value a day, from new cases, running totals or weeks."""
