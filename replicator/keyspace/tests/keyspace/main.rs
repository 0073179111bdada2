//! The keyspace through its public interface.

mod castout;
mod differential;
mod formats;
mod generator;
mod instance;
mod locks;
mod phases;
mod sandbox;
mod server;
mod size;
mod time;
