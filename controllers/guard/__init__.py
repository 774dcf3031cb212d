"""The guard behind `risk`, `shield` and the table of `advise`: a predictive safety filter."""
