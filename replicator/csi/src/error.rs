//! Why a call fails, and the gRPC code that tells the kubelet what to do about it.

use std::{io, path::PathBuf};
use tonic::Code;

/// Why the plugin cannot start, or why a call on a volume fails.
#[derive(Debug, thiserror::Error)]
pub enum Error {
    #[error("another node plugin holds {0}; only one may run on a node")]
    AlreadyRunning(PathBuf),
    #[error("cannot {what}: {cause}")]
    System { what: String, cause: io::Error },
    #[error("{0}")]
    Invalid(String),
    #[error("an earlier operation on it is still in progress; try again")]
    Busy,
    #[error("the node plugin is stopping; try again")]
    Stopping,
    #[error("no replicator of its group serves; look at the ConsistencyGroup's status")]
    NotServed,
    #[error(transparent)]
    Binder(#[from] gemel_binder::Error),
    #[error("this node cannot attach more than {0} volumes; run the pod on another node")]
    TooManyDevices(usize),
    #[error("the kernel gives no more loop devices ({0}); raise the loop module's max_loop, or use another node")]
    NoLoopDevice(io::Error),
    #[error("an earlier pair of the same name (UID {0}) is still staged on this node; delete the pods that use it")]
    Namesake(String),
    #[error("{0}, so its contents are unknown and it is left untouched; look at the VolumePair's status")]
    Unreadable(String),
    #[error("it has held data but shows no filesystem, so it is not formatted; repair it with fsck, or restore it")]
    NoFilesystem,
    #[error("it holds {found} and not {wanted}, so it is left untouched; correct its fsType or volumeMode")]
    OtherContents { found: String, wanted: &'static str },
    #[error("it is blank, and cannot be formatted for read-only use; mount it for writing once")]
    BlankReadOnly,
    #[error("{program} failed: {output}")]
    Tool { program: &'static str, output: String },
    #[error("{0}; unpublish and unstage it first")]
    Conflict(String),
    #[error("it is still published at {0}; unpublish it first")]
    StillPublished(PathBuf),
    #[error("its device at {0} has failed, and the pod that uses it must be restarted")]
    Dead(PathBuf),
    #[error("it is not mounted at {0}")]
    NotMounted(PathBuf),
    #[error("its pair has {found} bytes, and not yet {wanted}; look at the VolumePair's condition Resized")]
    StillSmall { found: u64, wanted: u64 },
    #[error("its device has grown, but not its filesystem: {0}")]
    NotGrown(String),
    #[error("{what} has version {found}, and this release knows version {known}; run a newer release")]
    Newer { what: String, found: u64, known: u32 },
}

impl Error {
    /// For `map_err`: reports a failure as "cannot `what`".
    pub(crate) fn cannot<E: Into<io::Error>>(what: impl Into<String>) -> impl FnOnce(E) -> Self {
        |cause| Self::System { what: what.into(), cause: cause.into() }
    }

    /// After Aborted, Unavailable and ResourceExhausted the kubelet assumes that something may be mounted.
    pub(crate) fn code(&self) -> Code {
        match self {
            Self::Invalid(_) => Code::InvalidArgument,
            Self::Busy => Code::Aborted,
            Self::Stopping | Self::NotServed | Self::Dead(_) | Self::StillSmall { .. } => Code::Unavailable,
            Self::TooManyDevices(_) | Self::NoLoopDevice(_) => Code::ResourceExhausted,
            Self::Conflict(_) => Code::AlreadyExists,
            Self::NotMounted(_) | Self::Binder(gemel_binder::Error::NoSuchPair(_)) => Code::NotFound,
            Self::Binder(gemel_binder::Error::Held { .. })
            | Self::Namesake(_)
            | Self::NoFilesystem
            | Self::OtherContents { .. }
            | Self::BlankReadOnly
            // With any other code, the kubelet would start no pod on the volume.
            | Self::NotGrown(_)
            | Self::StillPublished(_) => Code::FailedPrecondition,
            Self::AlreadyRunning(_)
            | Self::Newer { .. }
            | Self::System { .. }
            | Self::Binder(_)
            | Self::Unreadable(_)
            | Self::Tool { .. } => Code::Internal,
        }
    }
}
