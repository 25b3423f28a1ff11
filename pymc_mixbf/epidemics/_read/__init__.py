"""Read line lists and count tables as people save them.

text, sheets   a file, a workbook or a DataFrame -> rows of text
layout, table  rows -> the table among the titles and totals
names          what a column's name says that it holds
columns        which columns have the times and the counts
count_column   the choice of the latter, if the user made none
rows           which rows are cases
series         whether the rows of one time may be added up
values         text -> numbers and dates
times, counts  the meaning of those columns
calendars      weeks, and dates with no year
cases          all of it, in order

A doubt that would change the cases is an error that names the argument which settles it, or a
warning where the plain reading may well be right.
"""

from pymc_mixbf.epidemics._read.cases import Cases, read_cases
from pymc_mixbf.epidemics._read.layout import text_table
from pymc_mixbf.epidemics._read.request import Request
from pymc_mixbf.epidemics._read.sheets import frame_table, sheet_table
from pymc_mixbf.epidemics._read.table import Table

__all__ = ["Cases", "Request", "Table", "frame_table", "read_cases", "sheet_table", "text_table"]
