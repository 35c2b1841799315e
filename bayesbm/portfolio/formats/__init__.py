"""From each kind of file to a `Sheet`. Nothing here decides what a cell means."""
