"""Learners, the networks they leave behind, and the baselines they are judged against."""
