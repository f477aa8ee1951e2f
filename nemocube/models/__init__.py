"""From model files to cubes, and from one model back to a file."""
