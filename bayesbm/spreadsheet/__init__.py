"""A workbook whose formulas price one policy."""
