"""The subcommands of `airobe` that write, watch and maintain a deployment."""
