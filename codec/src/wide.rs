//! Reed-Solomon over many lines of the matrix in one call.
//!
//! A line is a row or a column. Lines of one kind share their code, so a strip of them is coded
//! together: the symbols at one position of all its lines make up one shard.

use rayon::prelude::*;
use reed_solomon_simd::{ReedSolomonDecoder, ReedSolomonEncoder};

use crate::{Axis, Layout, buffer, packing::Packing};

/// Shard bytes in one encoder call. A thousand such shards fit the L2 cache.
const ENCODE_SHARD_BYTES: usize = 640;
/// Shard bytes in one decoder call, which has a fixed set-up cost to spread.
const DECODE_SHARD_BYTES: usize = 2048;
const VALID: &str = "counts and sizes follow from a valid layout";

/// A code that extends `source` symbols of `size` bytes to `total`.
#[derive(Clone, Copy)]
pub(crate) struct Code {
    pub(crate) source: usize,
    pub(crate) total: usize,
    pub(crate) size: usize,
}

impl Code {
    /// The code that extends a sliver of this kind to its whole line.
    pub(crate) fn along(layout: Layout, axis: Axis) -> Self {
        let shards = layout.shards();
        Self {
            source: shards.threshold(axis.crossing()),
            total: shards.get(),
            size: layout.symbol_size(),
        }
    }

    /// How many lines to extend in one call.
    pub(crate) fn strip_lines(self) -> usize {
        1 << (ENCODE_SHARD_BYTES / self.size).clamp(1, 64).ilog2()
    }

    /// Restores the source positions of some lines.
    ///
    /// `known` has `self.source` distinct positions, each with its symbol of every line. `out`
    /// gets the same for the positions `0..self.source`, one after the other.
    pub(crate) fn restore(self, known: &[(usize, &[u8])], out: &mut [u8]) {
        let position_len = out.len() / self.source;
        let strip_len = (DECODE_SHARD_BYTES / self.size).max(1) * self.size;
        let strips = buffer::vertical_strips(out, position_len, strip_len);
        let decoder =
            || ReedSolomonDecoder::new(self.source, self.total - self.source, 2).expect(VALID);
        strips.into_par_iter().enumerate().for_each_init(
            decoder,
            |decoder, (number, mut strip)| {
                let len = strip[0].len();
                let known = known.iter().map(|&(at, all)| (at, &all[number * strip_len..][..len]));
                for (position, symbols) in known.clone().filter(|(at, _)| *at < self.source) {
                    strip[position].copy_from_slice(symbols);
                }
                if known.clone().any(|(position, _)| position >= self.source) {
                    self.restore_strip(decoder, known, &mut strip);
                }
            },
        );
    }

    fn restore_strip<'a>(
        self,
        decoder: &mut ReedSolomonDecoder,
        known: impl Iterator<Item = (usize, &'a [u8])>,
        strip: &mut [&mut [u8]],
    ) {
        let mut packing = Packing::new(strip[0].len() / self.size, self.size);
        let mut shard = vec![0; packing.shard_len()];
        decoder.reset(self.source, self.total - self.source, shard.len()).expect(VALID);
        for (position, symbols) in known {
            packing.pack(symbols.chunks_exact(self.size), &mut shard);
            match position.checked_sub(self.source) {
                None => decoder.add_original_shard(position, &shard),
                Some(index) => decoder.add_recovery_shard(index, &shard),
            }
            .expect(VALID);
        }
        for (position, shard) in decoder.decode().expect(VALID).restored_original_iter() {
            packing.unpack(shard, strip[position]);
        }
    }
}

/// Some lines with their extension.
pub(crate) struct Strip<'a> {
    size: usize,
    lines: &'a [&'a [u8]],
    /// For each position past the source, its symbol of every line.
    pub(crate) repair: Vec<&'a [u8]>,
}

impl Strip<'_> {
    /// The number of lines.
    pub(crate) fn len(&self) -> usize {
        self.lines.len()
    }

    pub(crate) fn symbol(&self, line: usize, position: usize) -> &[u8] {
        match position.checked_sub(self.lines[line].len() / self.size) {
            None => &self.lines[line][position * self.size..][..self.size],
            Some(index) => &self.repair[index][line * self.size..][..self.size],
        }
    }

    /// Every symbol of one line.
    pub(crate) fn line(&self, line: usize) -> impl Iterator<Item = &[u8]> {
        let repair = self.repair.iter().map(move |all| &all[line * self.size..][..self.size]);
        self.lines[line].chunks_exact(self.size).chain(repair)
    }
}

/// Extends strips of lines, reusing its buffers from one strip to the next.
pub(crate) struct Extender {
    code: Code,
    encoder: ReedSolomonEncoder,
    unpacked: Vec<u8>,
}

impl Extender {
    pub(crate) fn new(code: Code) -> Self {
        let encoder =
            ReedSolomonEncoder::new(code.source, code.total - code.source, 2).expect(VALID);
        Self { code, encoder, unpacked: Vec::new() }
    }

    pub(crate) fn code(&self) -> Code {
        self.code
    }

    /// Extends `lines`, given by their source symbols, and lends the result to `then`.
    pub(crate) fn extend<T>(&mut self, lines: &[&[u8]], then: impl FnOnce(&Strip<'_>) -> T) -> T {
        let Code { source, total, size } = self.code;
        // A single line needs no packing, which spares large symbols two copies.
        if let [line] = lines {
            self.encoder.reset(source, total - source, size).expect(VALID);
            for symbol in line.chunks_exact(size) {
                self.encoder.add_original_shard(symbol).expect(VALID);
            }
            let coded = self.encoder.encode().expect(VALID);
            return then(&Strip { size, lines, repair: coded.recovery_iter().collect() });
        }
        let mut packing = Packing::new(lines.len(), size);
        let mut shard = vec![0; packing.shard_len()];
        self.encoder.reset(source, total - source, shard.len()).expect(VALID);
        for position in 0..source {
            packing.pack(lines.iter().map(|line| &line[position * size..][..size]), &mut shard);
            self.encoder.add_original_shard(&shard).expect(VALID);
        }
        let position_len = lines.len() * size;
        self.unpacked.resize((total - source) * position_len, 0);
        let coded = self.encoder.encode().expect(VALID);
        for (shard, symbols) in
            coded.recovery_iter().zip(self.unpacked.chunks_exact_mut(position_len))
        {
            packing.unpack(shard, symbols);
        }
        then(&Strip { size, lines, repair: self.unpacked.chunks_exact(position_len).collect() })
    }

    /// All symbols of one line, one after the other.
    pub(crate) fn extend_one(&mut self, line: &[u8]) -> Vec<u8> {
        self.extend(&[line], |strip| Vec::from_iter(strip.line(0)).concat())
    }
}
