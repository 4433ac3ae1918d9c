"""How good a method's probabilities are, on stored cases or in a sweep. See docs/score.md."""
