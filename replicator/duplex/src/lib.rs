//! The duplex protocol: facilities, and the connector's end of their links.

mod control;

pub use control::Control;
