"""Faults in the reporting of a series of counts, found from the counts themselves.

The reader, the fit, `advise` and the closed loop all screen their counts here. No model is needed:
each count is held against the trend of its neighbours, with their weekday pattern and their noise.

    days without a report   zeros or gaps that the trend rules out. The next counts may make them up
    a backlog               a count far above the trend, after which the counts return to it
    incomplete days         a fall in the last few days, too recent to be told from a true one
"""
