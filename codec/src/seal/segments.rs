//! A file that is too large for one replica, as segments of which any half give it back.
//!
//! The first half are the file in equal parts, padded with zeros. The others come from a Reed-Solomon code, which
//! treats each 64 bytes of a segment apart from the rest, and so is applied a stripe at a time.

use std::{collections::BTreeMap, ops::Range};

use bytes::Bytes;

use super::{WORD, Word};
use crate::{Content, SpillError, Spool};

/// The bytes of each segment that are coded at a time.
const STRIPE: u64 = 256 << 10;

fn stripe_of(segment: &Content, start: u64) -> Result<Bytes, SpillError> {
    segment.slice(start..start + STRIPE).to_bytes()
}

/// Those of the code's segments whose numbers, counted from the first after the parts, are `wanted`.
fn encode(
    parts: &[Content],
    wanted: Range<usize>,
    spool: &Spool,
) -> Result<Vec<Content>, SpillError> {
    let mut pieces: Vec<Vec<Content>> = vec![Vec::new(); wanted.len()];
    for start in (0..parts[0].len()).step_by(STRIPE as usize) {
        let stripes: Vec<Bytes> =
            parts.iter().map(|part| stripe_of(part, start)).collect::<Result<_, _>>()?;
        let coded =
            reed_solomon_simd::encode(parts.len(), parts.len(), stripes).expect("the counts fit");
        for (segment, stripe) in pieces.iter_mut().zip(coded.into_iter().skip(wanted.start)) {
            segment.push(spool.keep(stripe.into())?);
        }
    }
    Ok(pieces.into_iter().map(Content::from_iter).collect())
}

/// The parts, if at least half of the segments are there and have one length.
fn decode(
    count: usize,
    found: &BTreeMap<usize, Content>,
    spool: &Spool,
) -> Result<Option<Vec<Content>>, SpillError> {
    let parts = count.div_ceil(2);
    let used = Vec::from_iter(found.range(..count).take(parts));
    if used.len() < parts || used.iter().any(|(_, segment)| segment.len() != used[0].1.len()) {
        return Ok(None);
    }
    let mut restored: Vec<Vec<Content>> = vec![Vec::new(); parts];
    let len = if found.range(..parts).count() == parts { 0 } else { used[0].1.len() };
    for start in (0..len).step_by(STRIPE as usize) {
        let [mut original, mut coded]: [Vec<(usize, Bytes)>; 2] = Default::default();
        for (number, segment) in &used {
            let list = if **number < parts { &mut original } else { &mut coded };
            list.push((**number % parts, stripe_of(segment, start)?));
        }
        let Ok(stripes) = reed_solomon_simd::decode(parts, parts, original, coded) else {
            return Ok(None);
        };
        for (number, stripe) in stripes {
            restored[number].push(spool.keep(stripe.into())?);
        }
    }
    let part = |(number, pieces): (usize, Vec<Content>)| {
        found.get(&number).cloned().unwrap_or_else(|| pieces.into_iter().collect())
    };
    Ok(Some(restored.into_iter().enumerate().map(part).collect()))
}

/// Splits a file into `count` segments, which is one or an even number. Only the code's segments take room in the spool.
///
/// # Panics
///
/// If `data` is empty, or the count is none of those.
pub fn split_content(
    data: &Content,
    count: usize,
    spool: &Spool,
) -> Result<Vec<Content>, SpillError> {
    let parts = count.div_ceil(2) as u64;
    let len = data.len().div_ceil(parts * WORD) * WORD;
    let padded = Content::from_iter([data.clone(), Content::zeros(parts * len - data.len())]);
    let mut segments = Vec::from_iter(padded.chunks(len));
    if count > 1 {
        segments.extend(encode(&segments, 0..count / 2, spool)?);
    }
    Ok(segments)
}

/// The file of `size` bytes, from at least half of its `count` segments by their numbers.
pub fn join_content(
    size: u64,
    count: usize,
    found: &BTreeMap<usize, Content>,
    spool: &Spool,
) -> Result<Option<Content>, SpillError> {
    let data = decode(count, found, spool)?.map(|parts| Content::from_iter(parts).slice(0..size));
    Ok(data.filter(|data| data.len() == size))
}

/// One of `count` segments, from at least half of them.
pub fn restore_segment(
    number: usize,
    count: usize,
    found: &BTreeMap<usize, Content>,
    spool: &Spool,
) -> Result<Option<Content>, SpillError> {
    let Some(parts) = decode(count, found, spool)?.filter(|_| number < count) else {
        return Ok(None);
    };
    Ok(match number.checked_sub(parts.len()) {
        None => Some(parts[number].clone()),
        Some(coded) => encode(&parts, coded..coded + 1, spool)?.pop(),
    })
}

/// Like [`split_content`], in memory.
pub fn split(data: &[u8], count: usize) -> Vec<Vec<Word>> {
    let segments = split_content(&data.to_vec().into(), count, &Spool::with_memory(u64::MAX));
    let words = |segment: &Content| Ok(segment.to_bytes()?.as_chunks().0.to_vec());
    segments.and_then(|all| all.iter().map(words).collect()).expect("it uses no file")
}

/// Like [`join_content`], in memory.
pub fn join(size: usize, count: usize, found: &BTreeMap<usize, Vec<Word>>) -> Option<Vec<u8>> {
    let found = found
        .iter()
        .map(|(number, words)| (*number, words.as_flattened().to_vec().into()))
        .collect();
    let data = join_content(size as u64, count, &found, &Spool::with_memory(u64::MAX)).ok()??;
    data.to_bytes().ok().map(Vec::from)
}
