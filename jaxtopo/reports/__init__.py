"""Self-contained HTML pages: findings in plain words, a map, and the evidence."""
