"""What goes on the air: frames, messages, the manifest and sealing. Bytes only."""
