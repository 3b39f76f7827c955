"""Child processes, which give each question a hard deadline."""
