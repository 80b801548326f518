"""Reading exposure files.

`files` turns bytes into a grid of `cells`, and `layout` finds the table in that grid. The table is then read as `long`
(a row for each loading) or `wide` (the matrix itself, whose `columns` each get one type).

Two terms recur. A *line* is a row or a column of cells. A *word* is any text that cannot be a loading, which is to say
anything but a number, a blank, or a yes/no mark such as "x".
"""
