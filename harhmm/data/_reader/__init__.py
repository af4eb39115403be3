"""The reader of sensor files.

It first gathers what a file states. `files` picks the way by content: `source` and `encodings`
open it, and `dumps` or `json_tables` read those kinds. In text, `dialect` and `headers` find the
table and `cells` converts it; `preamble`, `columns`, `headerless`, `sensors`, `long_tables`,
`times` and `layout` say what it means; `order` and `spacing` put it on one rising clock. `parser`
joins those steps into a `draft`, and `merge` joins the drafts of sibling files.

Then `evidence` decides, in one order, what the statements leave open. `annotations` and `labels`
bring in a file of labels.
"""
