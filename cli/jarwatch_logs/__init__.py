"""Read a battery log from a CSV file or a spreadsheet. Start at `reader.read_log`.

`sources` opens the file, with `upslog` and `apcupsd` for the formats of those programs. `table`
finds the headings and rows, and `pivot` turns one row per sensor into one column per sensor.
`headings`, `column_roles` and `ups_columns` decide what each column holds. `row_parser` reads the
rows into arrays, and `timeline` puts them in time order. `plausibility` and `current_sign` find the
units and the sign that the file does not state. `load_current` estimates a current that was not
measured. The result is a `log.Log`.

Each step appends what it assumed to a list, `notes`, which the user sees. A step that cannot decide
raises `LogError`.
"""

__all__: list[str] = []
