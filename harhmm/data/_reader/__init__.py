"""The reader of sensor files.

It first parses what a file states. `files` dispatches on the content: `source` and `encodings`
open it, and `dumps` or `json_tables` read those formats. In text, `dialect` and `headers` find the
table and `cells` converts it; `preamble`, `columns`, `headerless`, `sensors`, `long_tables`,
`times` and `layout` interpret it; `order` and `spacing` make its times strictly increasing.
`parser` joins those steps into a `draft`, and `merge` joins the drafts of a session's files.

Then `evidence` infers the sensor types and units that the file leaves open, or `recall` takes them
from a model's training files. `limits` bounds the work on any input. `live` reads a table that is
still being written.

`annotations` opens a label file, through `label_table`, `elan` or `label_studio`. `label_owners`
picks the rows of one recording, `label_times` puts them on its clock, `label_fit` reports those
that do not fit, and `labels` applies them.
"""
