"""Reading and checking files, and reducing them to weighted distinct histories."""
