"""A sheet of cells, whatever it came from: its header, and what its headings and numbers mean."""
