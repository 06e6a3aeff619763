"""From any model to answers: probabilities, expectancies, life paths, prices and populations."""
