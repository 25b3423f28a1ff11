"""Read line lists and count tables as people save them.

text, sheets   a file, a workbook or a DataFrame -> rows of text
table          rows -> the table among the titles and totals
names          what a column's name says that it holds
columns        which columns have the times and the counts
rows           which rows are cases
values         text -> numbers and dates
times, counts  the meaning of those columns
cases          all of it, in order

A doubt that would change the cases is an error that names the argument which settles it, or a
warning where the plain reading may well be right.
"""

from pymc_mixbf.epidemics._read.cases import Cases, read_cases
from pymc_mixbf.epidemics._read.request import Request
from pymc_mixbf.epidemics._read.sheets import frame_table, sheet_table
from pymc_mixbf.epidemics._read.table import Table, text_table

__all__ = ["Cases", "Request", "Table", "frame_table", "read_cases", "sheet_table", "text_table"]
