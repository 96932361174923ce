"""All that is stored: saved fits and checkpoints. docs/file-format.md specifies them."""
