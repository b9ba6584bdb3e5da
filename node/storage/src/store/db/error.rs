//! redb's errors, sorted by what the node does about them.

use std::io::{self, ErrorKind};

use rustix::io::Errno;

/// A read or a write failed.
#[derive(Debug, Clone, PartialEq, Eq, thiserror::Error)]
pub(crate) enum DbError {
    #[error("another process has it open; stop that node first")]
    Locked,
    #[error("the database is damaged ({0})")]
    Damaged(String),
    /// redb's checksums don't show a damaged key once its page has been rewritten.
    #[error("the database is damaged (its keys are out of order)")]
    Disordered,
    #[error(
        "it has redb's file format {0}, which this floe can't read; run the floe that wrote it, or a newer one"
    )]
    OtherFormat(u8),
    #[error("the disk is full")]
    Full,
    #[error("{0}")]
    Failed(String),
    #[error("the database is closed")]
    Closed,
}

impl From<io::Error> for DbError {
    fn from(error: io::Error) -> Self {
        match error.kind() {
            ErrorKind::StorageFull | ErrorKind::FileTooLarge | ErrorKind::QuotaExceeded => {
                Self::Full
            }
            ErrorKind::InvalidData | ErrorKind::UnexpectedEof => Self::Damaged(error.to_string()),
            _ if Errno::from_io_error(&error) == Some(Errno::IO) => {
                Self::Damaged(error.to_string())
            }
            _ => Self::Failed(error.to_string()),
        }
    }
}

impl<E: Into<redb::Error> + IsRedb> From<E> for DbError {
    fn from(error: E) -> Self {
        use redb::Error::*;
        match error.into() {
            DatabaseAlreadyOpen => Self::Locked,
            Io(error) => error.into(),
            Corrupted(cause) => Self::Damaged(cause),
            // The format is checked first, and in this one no table differs or is missing.
            error @ (UpgradeRequired(_)
            | TableTypeMismatch(_)
            | TypeDefinitionChanged(_)
            | TableIsMultimap(_)
            | TableDoesNotExist(_)) => Self::Damaged(error.to_string()),
            error => Self::Failed(error.to_string()),
        }
    }
}

/// The errors of redb, which its own `From` bounds alone would not tell from [`DbError`].
pub(crate) trait IsRedb {}

impl IsRedb for redb::DatabaseError {}
impl IsRedb for redb::TransactionError {}
impl IsRedb for redb::TableError {}
impl IsRedb for redb::StorageError {}
impl IsRedb for redb::CommitError {}
