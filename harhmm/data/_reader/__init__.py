"""The reader of sensor files.

It first parses what a file states. `files` dispatches on the content: `source` and `encodings`
open it, and `dumps` or `json_tables` read those formats. In text, `dialect` and `headers` find the
table and `cells` converts it; `preamble`, `columns`, `headerless`, `sensors`, `long_tables`,
`times` and `layout` interpret it; `order` and `spacing` make its times strictly increasing.
`parser` joins those steps into a `draft`, and `merge` joins the drafts of a session's files.

Then `evidence` infers the sensor types and units that the file leaves open. `annotations` and
`labels` apply a label file. `live` reads a table that is still being written.
"""
