"""The report: one HTML file, a workbook and CSV tables."""
