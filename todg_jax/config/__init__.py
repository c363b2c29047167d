"""From files, command lines and keywords to the keys of a command, and to the objects they name."""
