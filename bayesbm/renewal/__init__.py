"""Moving a book through its rules, and who wins and loses."""
