"""What every package may use: text and TOML files, outputs, messages, plug-ins and child processes."""
