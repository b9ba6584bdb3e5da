//! Why the server or a command on it has failed.

use std::{fmt::Display, io, path::Path};

use floe_chain::ChainError;
use floe_codec::{EncodeError, SpillError};
use s3s::{S3Error, S3ErrorCode};
use serde::{Deserialize, Serialize};

/// What kind of failure it is.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
pub enum ErrorKind {
    /// A setting or an argument is wrong.
    Usage,
    /// There is no such access key.
    NotFound,
    /// The chain, the nodes or the server can't be reached at present.
    Unavailable,
    /// The wallet has too few coins.
    InsufficientFunds,
    /// Stored bytes are not what was written.
    Damaged,
    /// Anything else.
    Failed,
}

/// A failure, as one sentence with a next step.
#[derive(Debug, Clone, PartialEq, Eq, thiserror::Error, Serialize, Deserialize)]
#[error("{message}")]
pub struct Error {
    /// Its kind.
    pub kind: ErrorKind,
    message: String,
}

pub(crate) type Result<T, E = Error> = std::result::Result<T, E>;

impl ErrorKind {
    pub(crate) fn because(self, message: impl Display) -> Error {
        Error { kind: self, message: message.to_string() }
    }
}

impl Error {
    pub(crate) fn index(cause: impl Display) -> Self {
        ErrorKind::Failed.because(format_args!(
            "the index can't be used ({cause}); check the disk, or serve from an empty folder to restore what was flushed"
        ))
    }
}

/// Names the file that an operation has failed on.
pub(crate) fn at<T>(path: &Path, result: io::Result<T>) -> Result<T> {
    result.map_err(|error| {
        ErrorKind::Failed
            .because(format_args!("{}: {error}; check the path and its disk", path.display()))
    })
}

impl From<ChainError> for Error {
    fn from(error: ChainError) -> Self {
        let kind = match &error {
            error if error.is_transient() => ErrorKind::Unavailable,
            ChainError::InsufficientFunds { .. } => ErrorKind::InsufficientFunds,
            ChainError::NoContract(_) | ChainError::Unsupported { .. } => ErrorKind::Usage,
            _ => ErrorKind::Failed,
        };
        kind.because(error)
    }
}

impl From<floe_light::Error> for Error {
    fn from(error: floe_light::Error) -> Self {
        use floe_light::Error::*;
        let kind = match error {
            Chain(error) => return error.into(),
            NoPeers(_) | Unavailable { .. } | TimedOut { .. } | Overtaken => ErrorKind::Unavailable,
            NoChain | NoWallet | BadTerm { .. } => ErrorKind::Usage,
            NotFound { .. } | Object(_) => ErrorKind::Damaged,
            _ => ErrorKind::Failed,
        };
        kind.because(error)
    }
}

impl From<SpillError> for Error {
    fn from(error: SpillError) -> Self {
        ErrorKind::Failed.because(error)
    }
}

impl From<EncodeError> for Error {
    fn from(error: EncodeError) -> Self {
        ErrorKind::Failed.because(error)
    }
}

/// The cause may name paths, servers and the wallet, so it goes to the log and not to the client.
impl From<Error> for S3Error {
    fn from(error: Error) -> Self {
        tracing::warn!(%error, "a request has failed");
        match error.kind {
            ErrorKind::Unavailable => Self::with_message(
                S3ErrorCode::ServiceUnavailable,
                "The storage network can't be reached; try again later.",
            ),
            _ => Self::with_message(S3ErrorCode::InternalError, "The server's log has the cause."),
        }
    }
}
