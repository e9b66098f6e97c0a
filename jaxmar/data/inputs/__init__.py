"""What users pass as data: arrays, series, and wide or long frames of any library."""
