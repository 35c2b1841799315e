"""What a cell means. These rules hold for every format and at every size."""
