//! The IDs of patches, folders and large files. Each is a blob ID followed by bytes that give its
//! kind.

use std::{fmt, ops::Range, str::FromStr};

use base64::{Engine as _, engine::general_purpose::URL_SAFE_NO_PAD};

use crate::{BlobId, ParseIdError};

/// The values of the byte after the blob ID. `PATCH` is the same as in Walrus, and the others are
/// Floe's own.
const PATCH: u8 = 1;
const FOLDER: u8 = 2;
const FILE: u8 = 3;
const PACKED: u8 = 4;
const MANIFEST_TEXT_LEN: usize = 44;
const PATCH_TEXT_LEN: usize = 50;

/// Anything that an ID can name. How a blob is to be read follows from the ID alone, never from the
/// blob's content.
#[derive(Debug, Clone, PartialEq, Eq, Hash)]
#[non_exhaustive]
pub enum AnyId {
    /// A blob, which may be a quilt.
    Blob(BlobId),
    /// The patch in these columns of a quilt.
    Patch(BlobId, Range<u16>),
    /// The [`Folder`](crate::Folder) whose manifest is this blob.
    Folder(BlobId),
    /// The [`LargeFile`](crate::LargeFile) whose manifest is this blob.
    File(BlobId),
    /// The packed folder whose root is this blob.
    Packed(BlobId),
}

impl AnyId {
    /// The blob, the quilt or the manifest.
    pub fn blob(&self) -> BlobId {
        let (Self::Blob(id)
        | Self::Patch(id, _)
        | Self::Folder(id)
        | Self::File(id)
        | Self::Packed(id)) = self;
        *id
    }
}

impl FromStr for AnyId {
    type Err = ParseIdError;

    fn from_str(text: &str) -> Result<Self, ParseIdError> {
        let is_longer = matches!(text.trim().len(), MANIFEST_TEXT_LEN | PATCH_TEXT_LEN);
        let bytes = URL_SAFE_NO_PAD.decode(text.trim()).ok().filter(|_| is_longer);
        let Some((id, kind)) = bytes.as_ref().and_then(|bytes| bytes.split_first_chunk()) else {
            return text.parse().map(Self::Blob);
        };
        match *kind {
            [FOLDER] => Ok(Self::Folder(BlobId(*id))),
            [FILE] => Ok(Self::File(BlobId(*id))),
            [PACKED] => Ok(Self::Packed(BlobId(*id))),
            [PATCH, a, b, c, d] => {
                let columns = u16::from_le_bytes([a, b])..u16::from_le_bytes([c, d]);
                if columns.is_empty() {
                    Err(ParseIdError::Ending)
                } else {
                    Ok(Self::Patch(BlobId(*id), columns))
                }
            }
            _ => Err(ParseIdError::Length(text.trim().len())),
        }
    }
}

impl fmt::Display for AnyId {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let kind: Vec<u8> = match self {
            Self::Blob(_) => Vec::new(),
            Self::Patch(_, columns) => {
                [&[PATCH][..], &columns.start.to_le_bytes(), &columns.end.to_le_bytes()].concat()
            }
            Self::Folder(_) => vec![FOLDER],
            Self::File(_) => vec![FILE],
            Self::Packed(_) => vec![PACKED],
        };
        f.pad(&URL_SAFE_NO_PAD.encode([&self.blob().0[..], &kind].concat()))
    }
}
