"""The hktex command. Each module adds its subcommands, and imports the heavy packages late."""
