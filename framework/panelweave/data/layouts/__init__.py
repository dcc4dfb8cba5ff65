"""Any layout as a Table with one row per unit and period."""
