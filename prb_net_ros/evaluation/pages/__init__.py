"""The report that several commands write: one web page, with a 3-D view and plots."""
