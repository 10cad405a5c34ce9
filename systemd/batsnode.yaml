# Settings of batsnode-peer.service and batsnode-source.service.
# After a change: batsnode config check /etc/batsnode/batsnode.yaml, then restart the peer.

# The services start only with a key, or with open_network in its place.
key_file: /etc/batsnode/group.key
# open_network: true

# Default: the one wireless interface that is up.
# interface: wlan0

peer:
  output_dir: /var/lib/batsnode/inbox
  # on_delivery: /usr/local/bin/announce

source:
  # The group finds what the link carries. A number is a ceiling.
  # rate: 5M
  # A file counts as sent only if this many peers confirm it.
  # peers: 3
