"""Reading tables as people save them.

`sources` picks the reader of a format, which gives a `RawTable`. `Cells` turns its columns into values.
"""
