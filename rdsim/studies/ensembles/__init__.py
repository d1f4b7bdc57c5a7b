"""Many runs of one scenario with uncertain parameters, and their statistics."""
