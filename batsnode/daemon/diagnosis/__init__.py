"""What `batsnode doctor` finds out about this host, and about the link by probing it."""
