"""Files and frames to Panel. `reading.py` takes the steps in order.

`sources` turn a file or frame into a Table, `layouts` make it long, and `roles` place its columns
in the grid of units and periods. On the way, `values` reads cells and `calendars` orders periods.
"""
