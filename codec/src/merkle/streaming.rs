//! Building many trees from one line of leaves at a time, so that the leaves never leave the cache.

use super::{Forest, INNER, PADDING, depth};
use crate::hash::{self, Hash};

/// The top levels of a tree are too narrow to fill the SIMD lanes. This many are left until all trees
/// can be finished together.
const JOINT_LEVELS: usize = 5;

/// The roots of trees that each have the leaves of one line.
pub(crate) struct LineRoots {
    /// The levels that each tree climbs alone, and its width after them.
    levels: usize,
    width: usize,
    tops: Vec<Hash>,
}

impl LineRoots {
    pub(crate) fn new(leaves: usize) -> Self {
        let levels = depth(leaves).saturating_sub(JOINT_LEVELS);
        Self { levels, width: leaves.div_ceil(1 << levels), tops: Vec::new() }
    }

    pub(crate) fn push(&mut self, leaves: &[Hash]) {
        self.tops.extend(Forest::of_rows(leaves, leaves.len()).climb(self.levels));
    }

    pub(crate) fn finish(self) -> Vec<Hash> {
        Forest::of_rows(&self.tops, self.width).roots()
    }
}

/// Subtrees that each have one leaf in every line.
#[derive(Default)]
pub(crate) struct CrossingSubtrees {
    /// For each level, the nodes that still wait for their right siblings.
    waiting: Vec<Option<Vec<Hash>>>,
}

/// Two nodes side by side.
#[derive(Clone, Copy)]
struct Children([Hash; 2]);

impl AsRef<[u8]> for Children {
    fn as_ref(&self) -> &[u8] {
        self.0.as_flattened()
    }
}

/// The parents of `left` and `right`, which is padding if there is none.
fn join(left: &[Hash], right: Option<&[Hash]>) -> Vec<Hash> {
    let mut parents = vec![PADDING; left.len()];
    let children = |tree: usize| Children([left[tree], right.map_or(PADDING, |right| right[tree])]);
    hash::many(INNER, (0..left.len()).map(children), &mut parents);
    parents
}

impl CrossingSubtrees {
    pub(crate) fn push(&mut self, leaves: &[Hash]) {
        let mut joined: Option<Vec<Hash>> = None;
        for slot in &mut self.waiting {
            let Some(left) = slot.take() else {
                *slot = Some(joined.unwrap_or_else(|| leaves.to_vec()));
                return;
            };
            joined = Some(join(&left, Some(joined.as_deref().unwrap_or(leaves))));
        }
        self.waiting.push(Some(joined.unwrap_or_else(|| leaves.to_vec())));
    }

    /// The node of each subtree that is `levels` levels above its leaves, which must all be below it.
    pub(crate) fn finish(self, levels: usize) -> Vec<Hash> {
        let (mut waiting, mut last) = (self.waiting.into_iter(), None::<Vec<Hash>>);
        for _ in 0..levels {
            last = match (waiting.next().flatten(), last) {
                (Some(left), right) => Some(join(&left, right.as_deref())),
                (None, lone) => lone.map(|lone| join(&lone, None)),
            };
        }
        waiting.next().flatten().or(last).unwrap_or_default()
    }
}
