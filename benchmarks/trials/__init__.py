"""The tuning and the reporting trials: case folders made from seeds. See docs/trials.md."""
