//! The code of `reed-solomon-simd`, run in place on shards that fit the cache.
//!
//! That crate's coders copy every shard in and out, and work out the erasures again for each call.
//! Here the caller packs symbols straight into the work area, and erasures are worked out once. The
//! tests check that the results equal the crate's.

use reed_solomon_simd::engine::{GF_MODULUS, GF_ORDER, utils::eval_poly};

use crate::{
    buffer::Reused,
    field::{Block, Field, Span},
};

/// The size of one thread's work area, which leaves half of an L2 cache for the symbols.
const WORK_BYTES: usize = 512 << 10;

/// Maps a code's positions to evaluation points of the field.
///
/// The less numerous kind of position, source or repair, lies in the first `chunk` points, and the
/// other kind after them.
#[derive(Clone, Copy)]
pub(crate) struct Points {
    source: usize,
    repair: usize,
    chunk: usize,
    is_source_first: bool,
}

impl Points {
    pub(crate) fn new(source: usize, total: usize) -> Self {
        let repair = total - source;
        let [a, b] = [source, repair].map(usize::next_power_of_two);
        Self {
            source,
            repair,
            chunk: a.min(b),
            is_source_first: a < b || a == b && source > repair,
        }
    }

    /// How many positions follow the first chunk.
    fn later(self) -> usize {
        if self.is_source_first { self.repair } else { self.source }
    }

    fn of(self, position: usize) -> usize {
        match position.checked_sub(self.source) {
            None => position + if self.is_source_first { 0 } else { self.chunk },
            Some(index) => index + if self.is_source_first { self.chunk } else { 0 },
        }
    }

    /// The bytes of a shard that [`Work::extend`] is fastest with.
    pub(crate) fn shard_bytes(self) -> usize {
        shard_bytes(self.later().next_multiple_of(self.chunk))
    }
}

fn shard_bytes(shards: usize) -> usize {
    (WORK_BYTES / shards / size_of::<Block>()).clamp(2, 32) * size_of::<Block>()
}

/// What restoring needs to know about which positions are present. It does not depend on their
/// data, so it can be reused.
pub(crate) struct Erasures {
    points: Points,
    /// For each point, its index among the known positions.
    known: Vec<Option<usize>>,
    /// At each point the logarithm of the erasure locator, or of its derivative where that is zero.
    locator: Vec<u16>,
}

impl Erasures {
    /// `positions` must be distinct, and as many as there are source positions.
    pub(crate) fn new(points: Points, positions: impl Iterator<Item = usize>) -> Self {
        let mut known: Vec<Option<usize>> = vec![None; points.chunk + points.later()];
        positions
            .enumerate()
            .for_each(|(place, position)| known[points.of(position)] = Some(place));
        // The erased repair positions at the end are left out, which often halves the transforms.
        if points.is_source_first {
            let last = known.iter().rposition(Option::is_some).unwrap_or(0);
            known.truncate(points.chunk.max(last) + 1);
        }
        // A point with no position counts as a known zero if it follows the source positions, and
        // as erased if it follows the repair positions.
        let mut locator = vec![u16::from(points.is_source_first); GF_ORDER];
        for (erased, known) in locator.iter_mut().zip(&known) {
            *erased = known.is_none().into();
        }
        if points.is_source_first {
            locator[points.source..points.chunk].fill(0);
        }
        eval_poly(locator.as_mut_slice().try_into().expect("it has that length"), GF_ORDER);
        locator.truncate(known.len());
        Self { points, known, locator }
    }

    /// The bytes of a shard that [`Work::restore`] is fastest with.
    pub(crate) fn shard_bytes(&self) -> usize {
        shard_bytes(self.known.len().next_power_of_two())
    }
}

/// Memory for transforms, which is kept from one to the next.
pub(crate) struct Work {
    field: &'static Field,
    bytes: Reused,
}

impl Work {
    pub(crate) fn new(field: &'static Field) -> Self {
        Self { field, bytes: Reused::new() }
    }

    /// `count` blocks of the work area, each aligned to a cache line.
    fn blocks(&mut self, count: usize) -> &mut [Block] {
        let bytes = self.bytes.first((count + 1) * size_of::<Block>());
        let skip = bytes.as_ptr().addr().wrapping_neg() % size_of::<Block>();
        &mut bytes[skip..].as_chunks_mut().0[..count]
    }

    /// The repair shards, one after the other. `fill` writes the shard of a source position.
    pub(crate) fn extend(
        &mut self,
        points: Points,
        len: usize,
        mut fill: impl FnMut(usize, &mut [u8]),
    ) -> &mut [u8] {
        let Points { source, repair, chunk, is_source_first } = points;
        let (field, width) = (self.field, len / size_of::<Block>());
        let blocks = self.blocks(points.later().next_multiple_of(chunk) * width);
        let given = &mut blocks[..source.next_multiple_of(chunk) * width];
        given[source * width..].fill([0; _]);
        for (position, shard) in given.chunks_exact_mut(width).take(source).enumerate() {
            fill(position, shard.as_flattened_mut());
        }
        let (head, rest) = blocks.split_at_mut(chunk * width);
        let span = |first: usize, used: usize| Span { width, first, used: used.min(chunk) };
        let rest = (1..).zip(rest.chunks_exact_mut(chunk * width));
        if is_source_first {
            // One polynomial goes through the source, and each later chunk has its values.
            field.interpolate(head, span(0, source));
            for (number, part) in rest {
                part.copy_from_slice(head);
                field.evaluate(part, span((number + 1) * chunk, repair - number * chunk));
            }
            field.evaluate(head, span(chunk, repair));
        } else {
            // The polynomials through all chunks, that of the repair included, add up to zero.
            field.interpolate(head, span(chunk, source));
            for (number, part) in rest {
                field.interpolate(part, span((number + 1) * chunk, source - number * chunk));
                field.add(head, part);
            }
            field.evaluate(head, span(0, repair));
        }
        blocks[..repair * width].as_flattened_mut()
    }

    /// Calls `take` with the shard of each source position that is not known, and its index among those.
    /// `fill` writes the shard of the known position with a given index.
    pub(crate) fn restore(
        &mut self,
        Erasures { points, known, locator }: &Erasures,
        len: usize,
        mut fill: impl FnMut(usize, &mut [u8]),
        mut take: impl FnMut(usize, &[u8]),
    ) {
        let (field, width, end) = (self.field, len / size_of::<Block>(), known.len());
        let blocks = self.blocks(end.next_power_of_two() * width);
        for (point, shard) in blocks.chunks_exact_mut(width).enumerate() {
            if let Some(Some(place)) = known.get(point) {
                fill(*place, shard.as_flattened_mut());
                field.scale(shard, locator[point]);
            } else {
                shard.fill([0; _]);
            }
        }
        field.interpolate(blocks, Span { width, first: 0, used: end });

        // The values at the first points need only the first coefficients of the derivative.
        let used = points.of(points.source - 1) + 1;
        let kept = used.next_power_of_two();
        let powers = (kept.ilog2()..end.next_power_of_two().ilog2()).map(|power| 1 << power);
        for middle in (1..kept).chain(powers) {
            let half: usize = 1 << middle.trailing_zeros();
            let (lower, upper) = blocks[(middle - half) * width..].split_at_mut(half * width);
            let len = half.min(kept) * width;
            field.add(&mut lower[..len], &upper[..len]);
        }
        field.evaluate(&mut blocks[..kept * width], Span { width, first: 0, used });
        let source = (0..points.source).map(|position| points.of(position));
        for (index, point) in source.filter(|point| known[*point].is_none()).enumerate() {
            let shard = &mut blocks[point * width..][..width];
            field.scale(shard, GF_MODULUS - locator[point]);
            take(index, shard.as_flattened());
        }
    }
}

#[cfg(test)]
mod tests {
    use std::sync::LazyLock;

    use rand::{Rng as _, RngExt as _, SeedableRng as _, rngs::StdRng, seq::index::sample};

    use super::*;
    use crate::{Axis, ShardCount};

    static ENGINES: LazyLock<Vec<Field>> = LazyLock::new(|| Field::available().collect());

    #[test]
    fn every_engine_extends_as_the_library_does_and_restores_the_source() {
        let mut rng = StdRng::seed_from_u64(3);
        // One area serves all codes, so nothing may depend on what is left in it.
        let mut areas = Vec::from_iter(ENGINES.iter().map(Work::new));
        let totals = (4..=200).chain([383, 384, 385, 768, 769, 770, 1000, 1537, 3073, 4096]);
        for (total, axis) in totals.flat_map(|n| [(n, Axis::Primary), (n, Axis::Secondary)]) {
            let source = ShardCount::new(total as u64).unwrap().threshold(axis);
            let (points, len) = (Points::new(source, total), 64 * (1 + total % 3));
            let mut data = vec![0; source * len];
            rng.fill_bytes(&mut data);
            let repair = reed_solomon_simd::encode(source, total - source, data.chunks(len));
            let all = [data.clone(), repair.unwrap().concat()].concat();
            let shard = |position: usize| &all[position * len..][..len];
            for work in &mut areas {
                let repair = work.extend(points, len, |at, out| out.copy_from_slice(shard(at)));
                assert!(repair == &all[data.len()..], "{source} of {total}");

                // A reader mostly has low positions, which take a shorter transform.
                for end in [total, rng.random_range(source..=total)] {
                    let known = sample(&mut rng, end, source).into_vec();
                    let lost = Vec::from_iter((0..source).filter(|at| !known.contains(at)));
                    let mut restored = vec![0; lost.len() * len];
                    work.restore(
                        &Erasures::new(points, known.iter().copied()),
                        len,
                        |place, out| out.copy_from_slice(shard(known[place])),
                        |at, shard| restored[at * len..][..len].copy_from_slice(shard),
                    );
                    let expected = Vec::from_iter(lost.into_iter().map(shard)).concat();
                    assert!(restored == expected, "{source} of {total} from {known:?}");
                }
            }
        }
    }
}
