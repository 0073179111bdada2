//! The packets between a plugin and its keeper: JSON, with descriptors beside it.

use crate::Error;
use rustix::net::{
    AddressFamily, RecvAncillaryBuffer, RecvAncillaryMessage, RecvFlags, ReturnFlags, SendAncillaryBuffer,
    SendAncillaryMessage, SendFlags, SocketFlags, SocketType,
};
use serde::{Deserialize, Serialize};
use std::{
    io::{self, ErrorKind, IoSlice, IoSliceMut},
    mem::MaybeUninit,
    os::fd::{BorrowedFd, OwnedFd},
};

pub const VERSION: u32 = 1;

const MAX_BYTES: usize = 16 << 10;
const MAX_DESCRIPTORS: usize = 16;

#[derive(Debug, Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
pub enum Message {
    Hello {
        version: u32,
    },
    /// The last `devices` of its descriptors are block devices, which the keeper holds open and does not hand back.
    Put {
        key: String,
        note: serde_json::Value,
        devices: usize,
    },
    Remove {
        key: String,
    },
    Complete,
    /// The plugin is stopping, so its keeper should not.
    Leaving,
}

pub fn socket() -> io::Result<OwnedFd> {
    Ok(rustix::net::socket_with(AddressFamily::UNIX, SocketType::SEQPACKET, SocketFlags::CLOEXEC, None)?)
}

pub fn send(socket: &OwnedFd, message: &Message, descriptors: &[BorrowedFd]) -> io::Result<()> {
    let mut space = [MaybeUninit::uninit(); rustix::cmsg_space!(ScmRights(MAX_DESCRIPTORS))];
    let mut beside = SendAncillaryBuffer::new(&mut space);
    if !descriptors.is_empty() && !beside.push(SendAncillaryMessage::ScmRights(descriptors)) {
        return Err(io::Error::other("too many descriptors for one message"));
    }
    let json = serde_json::to_vec(message)?;
    let send = || rustix::net::sendmsg(socket, &[IoSlice::new(&json)], &mut beside, SendFlags::NOSIGNAL);
    Ok(rustix::io::retry_on_intr(send).map(drop)?)
}

/// Fails with [`ErrorKind::UnexpectedEof`] once the other end has closed and all that it sent has been read.
pub fn receive(socket: &OwnedFd) -> io::Result<(Message, Vec<OwnedFd>)> {
    let (mut json, mut space) =
        ([0; MAX_BYTES], [MaybeUninit::uninit(); rustix::cmsg_space!(ScmRights(MAX_DESCRIPTORS))]);
    let mut beside = RecvAncillaryBuffer::new(&mut space);
    let received = loop {
        match rustix::net::recvmsg(socket, &mut [IoSliceMut::new(&mut json)], &mut beside, RecvFlags::CMSG_CLOEXEC) {
            // A reset is reported once, ahead of what the other end had sent.
            Err(rustix::io::Errno::INTR | rustix::io::Errno::CONNRESET) => {}
            outcome => break outcome?,
        }
    };
    let mut descriptors = Vec::new();
    for message in beside.drain() {
        if let RecvAncillaryMessage::ScmRights(rights) = message {
            descriptors.extend(rights);
        }
    }
    if received.bytes == 0 {
        return Err(ErrorKind::UnexpectedEof.into());
    }
    if received.flags.intersects(ReturnFlags::TRUNC | ReturnFlags::CTRUNC) {
        return Err(io::Error::other("a message was cut short; the limit on open files may be too low"));
    }
    Ok((serde_json::from_slice(&json[..received.bytes])?, descriptors))
}

/// Exchanges versions with `other`, and returns the descriptors that came with its own.
pub fn greet(socket: &OwnedFd, other: &str, descriptors: &[BorrowedFd]) -> Result<Vec<OwnedFd>, Error> {
    let greeting = send(socket, &Message::Hello { version: VERSION }, descriptors).and_then(|()| receive(socket));
    match greeting.map_err(Error::cannot(format!("greet {other}")))? {
        (Message::Hello { version: ..=VERSION }, descriptors) => Ok(descriptors),
        (Message::Hello { version }, _) => {
            Err(Error::Newer { what: format!("the protocol of {other}"), found: version.into(), known: VERSION })
        }
        (message, _) => Err(Error::Invalid(format!("{other} began with {message:?}"))),
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_newer_protocol_is_refused_by_name() {
        let (ours, theirs) =
            rustix::net::socketpair(AddressFamily::UNIX, SocketType::SEQPACKET, SocketFlags::CLOEXEC, None).unwrap();
        rustix::io::write(&theirs, br#"{"hello":{"version":2,"more":true}}"#).unwrap();
        let refusal = greet(&ours, "the keeper", &[]).unwrap_err().to_string();
        assert!(refusal.contains("the keeper has version 2, and this release knows version 1"), "{refusal}");
    }
}
