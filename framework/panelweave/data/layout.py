"""Tables in long layout."""


def as_long(table, spec, unit_columns):
    return table, spec
