//! A file that is too large for one replica, as segments of which any half give it back.

use std::collections::BTreeMap;

use super::Word;

/// Splits a file into `count` segments, which is one or an even number up to 32. The first half are
/// the file in equal parts, padded with zeros, and the others come from a Reed-Solomon code.
///
/// # Panics
///
/// If `data` is empty, or the count is none of those.
pub fn split(data: &[u8], count: usize) -> Vec<Vec<Word>> {
    let (parts, word) = (count.div_ceil(2), size_of::<Word>());
    let len = data.len().div_ceil(parts * word);
    let part = |number: usize| {
        let (mut words, rest) =
            (vec![Word::default(); len], data.get(number * len * word..).unwrap_or_default());
        let filled = rest.len().min(len * word);
        words.as_flattened_mut()[..filled].copy_from_slice(&rest[..filled]);
        words
    };
    let mut segments: Vec<Vec<Word>> = (0..parts).map(part).collect();
    if count > 1 {
        let extra = reed_solomon_simd::encode(
            parts,
            count - parts,
            segments.iter().map(|words| words.as_flattened()),
        );
        segments.extend(
            extra.expect("the counts fit").into_iter().map(|bytes| bytes.as_chunks().0.to_vec()),
        );
    }
    segments
}

/// The file of `size` bytes, from at least half of its `count` segments by their numbers.
pub fn join(size: usize, count: usize, found: &BTreeMap<usize, Vec<Word>>) -> Option<Vec<u8>> {
    let parts = count.div_ceil(2);
    let restored = match found.range(..parts).count() {
        all if all == parts => Default::default(),
        _ => {
            let original =
                found.range(..parts).map(|(number, words)| (*number, words.as_flattened()));
            let extra =
                found.range(parts..).map(|(number, words)| (number - parts, words.as_flattened()));
            reed_solomon_simd::decode(parts, count - parts, original, extra).ok()?
        }
    };
    let part = |number: usize| {
        found
            .get(&number)
            .map(|words| words.as_flattened())
            .or_else(|| Some(&restored.get(&number)?[..]))
    };
    let mut data = (0..parts).map(part).collect::<Option<Vec<&[u8]>>>()?.concat();
    data.truncate(size);
    (data.len() == size).then_some(data)
}
