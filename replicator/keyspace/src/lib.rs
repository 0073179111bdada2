//! The data of one instance of a structure, and the commands that work on it.
