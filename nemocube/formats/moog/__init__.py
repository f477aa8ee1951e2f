"""The model files of the line-analysis program MOOG."""
