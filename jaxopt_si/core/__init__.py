"""What every solver stands on: problems, results, statuses and the checks of input."""
