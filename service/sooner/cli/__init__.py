"""The `sooner` command. Each subcommand is a file of the same name."""
