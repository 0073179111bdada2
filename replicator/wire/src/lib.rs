//! The entries of a group's sequence, and the messages that carry them.
