"""One package for each question that the product answers, and beside them the modules that they share."""
