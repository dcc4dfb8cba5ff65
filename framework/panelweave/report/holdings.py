from panelweave.report.table_limits import table_or_empty as held  # noqa: F401
