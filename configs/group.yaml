# One file for every machine of a group:
#
#     batsnode peer --config group.yaml
#     batsnode source --config group.yaml --file pic.jpg
#
# `batsnode config check group.yaml` prints what applies to each role. A flag or a BATSNODE_*
# variable beats this file. Relative paths start at this file's directory.

# Keys out here apply to each role that has them.
port: 22870
timeout: 30s             # give up after this long without progress
# interface: wlan0       # default: the one wireless interface that is up
# key_file: group.key    # from `batsnode keygen group.key`; without it, anyone in range can join

source:
  rate: auto             # what the link carries; a number such as 5M is a ceiling
  # peers: 3             # fail unless this many confirm

peer:
  output_dir: ~/received
  offer: 10 min          # how long a latecomer can still get a file from this peer
  max_size: 20 GB        # refuse anything larger
  replace: false         # keep a different file of the same name
  # on_delivery: [/usr/local/bin/unpack, --quiet]   # the path becomes the last argument
