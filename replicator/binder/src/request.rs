//! What a device asks of its binder, and the answers.

use bytes::Bytes;
use gemel_wire::{Content, Grant, Order};

/// Names one attachment within its binder. Later ones are greater.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub struct Handle(pub u64);

/// One call.
#[derive(Clone, Debug)]
pub enum Request {
    /// An order about a pair, attached or not.
    Order { pair: String, order: Order },
    /// An order about an attachment, which fails if that has ended.
    Own { handle: Handle, order: Order },
    /// Of at most [`gemel_wire::MAX_WRITE_BYTES`].
    Read { handle: Handle, offset: u64, length: u64 },
    /// With at most [`gemel_wire::MAX_WRITE_BYTES`] of data.
    Write { handle: Handle, offset: u64, content: Content },
    /// Completes once every write that completed before it is as durable as the mode promises.
    Flush { handle: Handle },
}

/// The result of a call.
#[derive(Clone, Debug, PartialEq)]
pub enum Reply {
    Done,
    Data(Bytes),
    Attached(Handle, Grant),
}

/// Why a call failed.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
pub enum Error {
    #[error("the group has no pair named {0}")]
    NoSuchPair(String),
    #[error("pair {pair} {}", held_by(node))]
    Held { pair: String, node: String },
    #[error("the request reaches past the end of the volume")]
    OutOfRange,
    #[error("the active site cannot read its image")]
    Io,
    #[error("the device has failed, because completed writes or its attachment were lost")]
    Lost,
    #[error("the volume is detached")]
    Detached,
}

fn held_by(node: &str) -> String {
    match gemel_control::is_shadow_node(node) {
        true => "is being restored, or is a shadow that is not split".into(),
        false => format!("is still attached on node {node}"),
    }
}
