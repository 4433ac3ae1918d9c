"""Files and data frames in, checked arrays out; and results back to files."""
