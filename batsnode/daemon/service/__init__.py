"""batsnode under systemd: the installer, its units, and the outbox."""
