//! A seeded simulation of the shipping replicator and binder.
