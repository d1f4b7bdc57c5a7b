"""What a field shows, judged without knowledge of the model."""
