"""What every solver stands on: problems, results, cones, linear algebra and batching."""
