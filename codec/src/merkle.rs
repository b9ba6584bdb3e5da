//! Merkle trees: many of one shape built together, and single ones with proofs.

use crate::hash::{self, Hash};

const LEAF: u8 = 0;
const INNER: u8 = 1;
/// The last node of a level that would otherwise be odd.
const PADDING: Hash = [0; 32];

/// The length of one leaf's proof in a tree of `leaves` leaves.
pub(crate) fn depth(leaves: usize) -> usize {
    leaves.next_power_of_two().ilog2() as usize
}

pub(crate) fn hash_leaf(data: &[u8]) -> Hash {
    hash::one(LEAF, &[data])
}

/// Hashes each `size` bytes of `data` as a leaf.
pub(crate) fn hash_leaves(data: &[u8], size: usize, out: &mut [Hash]) {
    hash::many(LEAF, size, out, |i, input| input.copy_from_slice(&data[i * size..][..size]));
}

/// One level of several trees of equal width, so that even the top levels fill the SIMD lanes.
pub(crate) struct Forest {
    trees: usize,
    width: usize,
    /// Tree by tree.
    nodes: Vec<Hash>,
}

impl Forest {
    /// The level whose node `i` in tree `t` is `node(t, i)`.
    pub(crate) fn new(trees: usize, width: usize, node: impl Fn(usize, usize) -> Hash) -> Self {
        let mut nodes = Vec::with_capacity(trees * width);
        for tree in 0..trees {
            nodes.extend((0..width).map(|i| node(tree, i)));
        }
        Self { trees, width, nodes }
    }

    /// The level above. A lone node is padded like any odd level: it may be part of a wider tree.
    fn parents(&self) -> Self {
        let width = self.width.div_ceil(2);
        let mut nodes = vec![PADDING; self.trees * width];
        let mut children = self.nodes.chunks(self.width).flat_map(|tree| tree.chunks(2));
        hash::many(INNER, 64, &mut nodes, |_, input| match children.next() {
            Some([left]) => input.copy_from_slice([*left, PADDING].as_flattened()),
            Some(both) => input.copy_from_slice(both.as_flattened()),
            None => unreachable!("every parent has a child"),
        });
        Self { trees: self.trees, width, nodes }
    }

    /// The nodes `levels` levels up, tree by tree.
    pub(crate) fn climb(self, levels: usize) -> Vec<Hash> {
        (0..levels).fold(self, |level, _| level.parents()).nodes
    }

    pub(crate) fn roots(self) -> Vec<Hash> {
        let levels = depth(self.width);
        self.climb(levels)
    }
}

/// A whole tree, kept to answer for its leaves.
pub(crate) struct Tree {
    /// From the leaves up to the root.
    levels: Vec<Forest>,
}

impl Tree {
    /// The tree over each `size` bytes of `data`, which is not empty.
    pub(crate) fn new(data: &[u8], size: usize) -> Self {
        let mut nodes = vec![PADDING; data.len() / size];
        hash_leaves(data, size, &mut nodes);
        let leaves = Forest { trees: 1, width: nodes.len(), nodes };
        let above = |level: &Forest| (level.width > 1).then(|| level.parents());
        Self { levels: std::iter::successors(Some(leaves), above).collect() }
    }

    pub(crate) fn root(&self) -> Hash {
        self.levels[self.levels.len() - 1].nodes[0]
    }

    /// The nodes that lead from the leaves at `indices`, which ascend, to the root: level by
    /// level and left to right, leaving out all that the leaves themselves give.
    pub(crate) fn prove(&self, indices: &[usize]) -> Vec<Hash> {
        let mut known = indices.to_vec();
        let mut proof = Vec::new();
        for level in &self.levels[..self.levels.len() - 1] {
            let mut parents = Vec::new();
            for family in known.chunk_by(|a, b| a / 2 == b / 2) {
                if let [only] = family {
                    proof.push(*level.nodes.get(only ^ 1).unwrap_or(&PADDING));
                }
                parents.push(family[0] / 2);
            }
            known = parents;
        }
        proof
    }
}

/// The root that a proof from [`Tree::prove`] leads to, or `None` if it has the wrong shape.
pub(crate) fn root_from(
    width: usize,
    mut known: Vec<(usize, Hash)>,
    proof: &[Hash],
) -> Option<Hash> {
    if !known.is_sorted_by(|a, b| a.0 < b.0) || known.last()?.0 >= width {
        return None;
    }
    let mut proof = proof.iter();
    for _ in 0..depth(width) {
        let mut parents = Vec::with_capacity(known.len());
        for family in known.chunk_by(|a, b| a.0 / 2 == b.0 / 2) {
            let (index, node) = &family[0];
            let sibling = match family.get(1) {
                Some((_, sibling)) => sibling,
                None => proof.next()?,
            };
            let (left, right) = if index % 2 == 0 { (node, sibling) } else { (sibling, node) };
            parents.push((index / 2, hash::one(INNER, &[left, right])));
        }
        known = parents;
    }
    proof.next().is_none().then_some(known[0].1)
}
