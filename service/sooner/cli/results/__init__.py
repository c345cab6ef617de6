"""What `sooner predict` makes of events: the rows of a file, or a table on the screen."""
