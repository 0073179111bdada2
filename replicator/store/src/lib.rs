//! What a replicator keeps on disk: journal, checkpoint and images.
