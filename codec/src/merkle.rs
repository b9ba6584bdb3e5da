//! Merkle trees: many of one shape built together, and single ones with proofs.

mod streaming;

use std::{borrow::Cow, sync::LazyLock};

use bytes::Bytes;

pub(crate) use self::streaming::{CrossingSubtrees, LineRoots};
use crate::{
    buffer::Buffer,
    hash::{self, Hash},
};

const LEAF: u8 = 0;
const INNER: u8 = 1;
/// The node that is appended to a level with an odd number of nodes.
const PADDING: Hash = [0; 32];

/// The length of one leaf's proof in a tree of `leaves` leaves.
pub(crate) fn depth(leaves: usize) -> usize {
    leaves.next_power_of_two().ilog2() as usize
}

pub(crate) fn hash_leaf(data: &[u8]) -> Hash {
    hash::one(LEAF, &[data])
}

/// The precomputed hash of every possible two-byte leaf. Even a small blob has many more leaves
/// than these 65,536.
static SHORTEST_LEAVES: LazyLock<Bytes> = LazyLock::new(|| {
    // Lookups go all over the table, which is much faster if it is one huge page.
    let mut table = Buffer::zeroed(size_of::<Hash>() << u16::BITS);
    hash::many(LEAF, (0..=u16::MAX).map(u16::to_le_bytes), table.bytes_mut().as_chunks_mut().0);
    table.freeze()
});

/// Sets each of `out` to the hash of the next of `leaves`, which have `size` bytes each.
pub(crate) fn hash_leaves<'a>(
    leaves: impl Iterator<Item = &'a [u8]>,
    size: usize,
    out: &mut [Hash],
) {
    if size != size_of::<u16>() {
        return hash::many(LEAF, leaves, out);
    }
    let (known, mut out): (&[Hash], _) = (SHORTEST_LEAVES.as_chunks().0, out.iter_mut());
    leaves.for_each(|leaf| {
        if let Some(hash) = out.next() {
            *hash = known[usize::from(u16::from_le_bytes([leaf[0], leaf[1]]))];
        }
    });
}

/// Sets each of `parents` to the hash of the next two of `children`.
fn hash_children(children: &[Hash], parents: &mut [Hash]) {
    hash::many(
        INNER,
        children.as_flattened().as_chunks::<{ 2 * size_of::<Hash>() }>().0.iter(),
        parents,
    );
}

/// One level of several trees of equal width, so that even the top levels fill the SIMD lanes.
pub(crate) struct Forest<'a> {
    trees: usize,
    width: usize,
    /// They go tree by tree.
    nodes: Cow<'a, [Hash]>,
}

impl<'a> Forest<'a> {
    /// Trees that lie one after the other.
    pub(crate) fn of_rows(nodes: &'a [Hash], width: usize) -> Self {
        Self { trees: nodes.len() / width, width, nodes: nodes.into() }
    }

    /// The level above. A lone node is padded like any odd level: it may be part of a wider tree.
    fn parents(&self) -> Self {
        let width = self.width.div_ceil(2);
        let mut nodes = vec![PADDING; self.trees * width];
        if self.width.is_multiple_of(2) {
            hash_children(&self.nodes, &mut nodes);
        } else {
            // Each tree gets its padding in a copy, so that all children lie side by side.
            let trees = Vec::from_iter(
                self.nodes.chunks_exact(self.width).flat_map(|tree| [tree, &[PADDING]]),
            );
            hash_children(&trees.concat(), &mut nodes);
        }
        Self { width, nodes: nodes.into(), ..*self }
    }

    /// The nodes `levels` levels up, in the same order.
    pub(crate) fn climb(self, levels: usize) -> Vec<Hash> {
        (0..levels).fold(self, |level, _| level.parents()).nodes.into_owned()
    }

    pub(crate) fn roots(self) -> Vec<Hash> {
        let levels = depth(self.width);
        self.climb(levels)
    }
}

/// A whole tree, kept in order to make proofs for its leaves.
pub(crate) struct Tree {
    /// From the leaves up to the root.
    levels: Vec<Forest<'static>>,
}

impl Tree {
    /// The tree over `leaves`, which have `size` bytes each. There must be at least one.
    pub(crate) fn new<'a>(leaves: impl ExactSizeIterator<Item = &'a [u8]>, size: usize) -> Self {
        let mut nodes = vec![PADDING; leaves.len()];
        hash_leaves(leaves, size, &mut nodes);
        Self::over(nodes)
    }

    /// The tree over leaves that are hashed already.
    pub(crate) fn over(nodes: Vec<Hash>) -> Self {
        let leaves = Forest { trees: 1, width: nodes.len(), nodes: nodes.into() };
        let above = |level: &Forest<'static>| (level.width > 1).then(|| level.parents());
        Self { levels: std::iter::successors(Some(leaves), above).collect() }
    }

    pub(crate) fn root(&self) -> Hash {
        self.levels[self.levels.len() - 1].nodes[0]
    }

    /// The hashes of [`proof_nodes`].
    pub(crate) fn prove(&self, indices: &[usize]) -> Vec<Hash> {
        let hash = |(level, index): (usize, usize)| self.levels[level].nodes.get(index);
        proof_nodes(self.levels[0].width, indices).map(|at| *hash(at).unwrap_or(&PADDING)).collect()
    }
}

/// The level and index of each node in the proof for the leaves at `indices`, which ascend. They go
/// level by level and left to right. Nodes that can be computed from those leaves are left out.
pub(crate) fn proof_nodes(
    width: usize,
    indices: &[usize],
) -> impl Iterator<Item = (usize, usize)> + use<> {
    let mut known = indices.to_vec();
    let mut proof = Vec::new();
    for level in 0..depth(width) {
        let mut parents = Vec::new();
        for family in known.chunk_by(|a, b| a / 2 == b / 2) {
            if let [only] = family {
                proof.push((level, only ^ 1));
            }
            parents.push(family[0] / 2);
        }
        known = parents;
    }
    proof.into_iter()
}

/// The root that a proof from [`Tree::prove`] leads to, or `None` if it has the wrong shape.
///
/// `each_join` is called for every two nodes that are joined, with their level, their parent's
/// index and their hashes.
pub(crate) fn root_from(
    width: usize,
    mut known: Vec<(usize, Hash)>,
    proof: &[Hash],
    mut each_join: impl FnMut((usize, usize), [&Hash; 2]),
) -> Option<Hash> {
    if !known.is_sorted_by(|a, b| a.0 < b.0) || known.last()?.0 >= width {
        return None;
    }
    let mut proof = proof.iter();
    for level in 0..depth(width) {
        let mut parents = Vec::with_capacity(known.len());
        for family in known.chunk_by(|a, b| a.0 / 2 == b.0 / 2) {
            let (index, node) = &family[0];
            let sibling = match family.get(1) {
                Some((_, sibling)) => sibling,
                None => proof.next()?,
            };
            let (left, right) = if index % 2 == 0 { (node, sibling) } else { (sibling, node) };
            each_join((level, index / 2), [left, right]);
            parents.push((index / 2, hash::one(INNER, &[left, right])));
        }
        known = parents;
    }
    proof.next().is_none().then_some(known[0].1)
}
