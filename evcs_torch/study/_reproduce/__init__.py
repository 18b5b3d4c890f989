"""The experiment of Kwon and Zhu, run again and set beside their claims."""
