"""Tables and TOML as people save them, atomic files, messages and child processes."""
