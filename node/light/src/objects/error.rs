//! Failures that lie with an object or with this machine's files, and not with the network.

use std::fmt::Display;

use floe_codec::AnyId;

use crate::Error;

/// What is wrong with an object, or with the files that it comes from or goes to.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
#[non_exhaustive]
pub enum ObjectErrorKind {
    /// A file or a folder is missing, or can't be read.
    Unreadable,
    /// A file or a folder can't be written.
    Unwritable,
    /// A file changed while it was being read. The same call may succeed later.
    Changed,
    /// The data holds the key of a wallet or of a node, which storing it would publish.
    SecretKey,
    /// A size, a name, a tag, a pattern or a path does not suit the call.
    Unsuitable,
    /// The ID names a kind of object that the call does not apply to.
    WrongKind,
    /// The stored folder has nothing at that path.
    NoSuchPath,
    /// The object is encrypted and no identity opens it, or there are identities and it is not encrypted.
    WrongKey,
    /// A packed folder or an encrypted file breaks the rules of its format.
    Malformed,
}

/// An object can't be stored, read or saved as it was asked. The message names the file and the cause.
#[derive(Debug, Clone, thiserror::Error)]
#[error("{message}")]
pub struct ObjectError {
    kind: ObjectErrorKind,
    message: String,
}

impl ObjectError {
    /// What is wrong.
    pub fn kind(&self) -> ObjectErrorKind {
        self.kind
    }
}

impl ObjectErrorKind {
    pub(crate) fn because(self, message: impl Display) -> Error {
        Error::Object(ObjectError { kind: self, message: message.to_string() })
    }

    pub(crate) fn encrypted() -> Error {
        Self::WrongKey
            .because("it is encrypted; give --decrypt the identity file of one of its recipients")
    }

    pub(crate) fn not_encrypted() -> Error {
        Self::WrongKey.because("it is not encrypted; leave out --decrypt")
    }
}

pub(super) fn unsuitable(message: impl Display) -> Error {
    ObjectErrorKind::Unsuitable.because(message)
}

pub(super) fn wrong_kind(id: &AnyId) -> Error {
    ObjectErrorKind::WrongKind.because(match id {
        AnyId::Folder(_) => "that names a folder; read its files, as `floe quilt read` does".into(),
        AnyId::Packed(_) => "that names a packed folder; list it with `floe ls`, or restore it with `floe read -o DIR`".into(),
        AnyId::Patch(quilt, _) => {
            format!("that names one file of a quilt; read it, or give the quilt's ID, {quilt}")
        }
        _ => "that names one file; read it, as `floe read` does".into(),
    })
}
