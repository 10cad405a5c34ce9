"""What a source and a peer do alike in one transfer. The source is a node that holds everything."""
