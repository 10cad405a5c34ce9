"""The name by which the source unit of release 1 starts the outbox, until it is installed anew."""

import sys

from batsnode.daemon.service.outbox import main

if __name__ == "__main__":
    main(sys.argv[1:])
