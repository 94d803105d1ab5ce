"""One file for each format. They only parse: what a file leaves open comes to them as a plan.

`gct`, `geo`, `tassel` and `plink` read the lines around a table, and `workbook` makes text of a
worksheet. `delimited` then parses the table itself, with `thousands` and `number_lines`.
"""
