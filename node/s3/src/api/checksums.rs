//! S3's checksums, beside the MD5 in an ETag.

use base64::{Engine as _, engine::general_purpose::STANDARD};
use crc_fast::CrcAlgorithm;
use s3s::{S3Result, checksum::ChecksumHasher, dto::ChecksumType};

use super::unsupported::not_implemented;
use crate::index::records::{Checksum, Piece};

/// The order is that of the macros' fields.
pub(crate) const ALGORITHMS: [&str; 5] = ["CRC32", "CRC32C", "CRC64NVME", "SHA1", "SHA256"];

/// The first checksum in the five fields that many of S3's structures have.
macro_rules! checksum_in {
    ($from:expr) => {{
        let from = &$from;
        let values = [
            &from.checksum_crc32,
            &from.checksum_crc32c,
            &from.checksum_crc64nvme,
            &from.checksum_sha1,
            &from.checksum_sha256,
        ];
        $crate::api::checksums::ALGORITHMS.into_iter().zip(values).find_map(|(algorithm, value)| {
            Some($crate::index::records::Checksum {
                algorithm: algorithm.into(),
                value: value.clone()?,
            })
        })
    }};
}

/// Such a structure with an optional checksum in its field.
macro_rules! with_checksum {
    ($checksum:expr, $into:expr) => {{
        let (checksum, mut into): (Option<$crate::index::records::Checksum>, _) =
            ($checksum, $into);
        [
            into.checksum_crc32,
            into.checksum_crc32c,
            into.checksum_crc64nvme,
            into.checksum_sha1,
            into.checksum_sha256,
        ] = $crate::api::checksums::ALGORITHMS.map(|algorithm| {
            checksum
                .as_ref()
                .filter(|checksum| checksum.algorithm == algorithm)
                .map(|checksum| checksum.value.clone())
        });
        into
    }};
}

pub(crate) use {checksum_in, with_checksum};

/// The name of an algorithm as it is stored.
pub(crate) fn algorithm(name: &str) -> S3Result<&'static str> {
    let known = ALGORITHMS.into_iter().find(|known| known.eq_ignore_ascii_case(name.trim()));
    known.ok_or_else(|| not_implemented("That checksum"))
}

pub(crate) fn hasher(algorithm: Option<&str>) -> ChecksumHasher {
    let is = |name: &str| algorithm == Some(name);
    ChecksumHasher {
        crc32: is("CRC32").then(Default::default),
        crc32c: is("CRC32C").then(Default::default),
        crc64nvme: is("CRC64NVME").then(Default::default),
        sha1: is("SHA1").then(Default::default),
        sha256: is("SHA256").then(Default::default),
    }
}

pub(super) fn kind(is_full_object: bool) -> ChecksumType {
    ChecksumType::from_static(if is_full_object {
        ChecksumType::FULL_OBJECT
    } else {
        ChecksumType::COMPOSITE
    })
}

pub(super) fn kind_of(checksum: &Checksum) -> ChecksumType {
    kind(!checksum.value.contains('-'))
}

/// A CRC and its length in bytes. Only those can be worked out for an object from the checksums of its parts.
pub(super) fn crc(algorithm: &str) -> Option<(CrcAlgorithm, usize)> {
    match algorithm {
        "CRC32" => Some((CrcAlgorithm::Crc32IsoHdlc, 4)),
        "CRC32C" => Some((CrcAlgorithm::Crc32Iscsi, 4)),
        "CRC64NVME" => Some((CrcAlgorithm::Crc64Nvme, 8)),
        _ => None,
    }
}

/// The checksum of an object from those of its parts.
pub(super) fn of_parts(
    algorithm: &str,
    is_full_object: bool,
    pieces: &[Piece],
) -> Option<Checksum> {
    let digests = pieces
        .iter()
        .map(|piece| STANDARD.decode(&piece.checksum).ok())
        .collect::<Option<Vec<Vec<u8>>>>()?;
    if !is_full_object {
        let mut all = hasher(Some(algorithm));
        all.update(&digests.concat());
        let checksum = checksum_in!(all.finalize())?;
        return Some(Checksum {
            value: format!("{}-{}", checksum.value, pieces.len()),
            ..checksum
        });
    }
    let (crc, len) = crc(algorithm)?;
    let number = |digest: &Vec<u8>| {
        digest.iter().fold(0, |number: u64, byte| number << 8 | u64::from(*byte))
    };
    let parts = digests.iter().map(number).zip(pieces);
    let sum =
        parts.fold(0, |sum, (next, piece)| crc_fast::checksum_combine(crc, sum, next, piece.len));
    Some(Checksum {
        algorithm: algorithm.into(),
        value: STANDARD.encode(&sum.to_be_bytes()[8 - len..]),
    })
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_crc_of_parts_is_that_of_their_bytes() {
        let of = |algorithm, bytes: &[u8]| {
            let mut hasher = hasher(Some(algorithm));
            hasher.update(bytes);
            checksum_in!(hasher.finalize()).unwrap()
        };
        for algorithm in ["CRC32", "CRC32C", "CRC64NVME"] {
            let parts: [&[u8]; 3] = [b"one part", b"and another", b""];
            let pieces = parts.map(|part| Piece {
                len: part.len() as u64,
                checksum: of(algorithm, part).value,
                ..Piece::default()
            });
            assert_eq!(of_parts(algorithm, true, &pieces), Some(of(algorithm, &parts.concat())));
        }
    }
}
