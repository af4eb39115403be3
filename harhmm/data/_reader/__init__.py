"""The reader of sensor files, in the order of its steps:

`source` opens a file, `dialect` finds the table in its text, `cells` splits and converts it,
`preamble`, `columns`, `sensors`, `times` and `layout` say what it means, `order` puts it on one
rising clock, `units` judges the values, `parser` joins those steps, and `merge` and `labels` bring
in other files.
"""
