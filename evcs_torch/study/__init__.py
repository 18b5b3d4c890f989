"""Training, evaluation, comparison, run folders and deployment."""
