//! The contents that are being downloaded. They outlast their objects until that has ended.

use std::{
    collections::HashMap,
    sync::{Arc, Mutex},
};

use super::lock;
use crate::index::records::Piece;

/// The number of readers of each content.
#[derive(Clone, Default)]
pub(crate) struct Pins(Arc<Mutex<HashMap<u64, usize>>>);

pub(crate) struct Pin {
    pins: Pins,
    contents: Vec<u64>,
}

impl Pins {
    pub(crate) fn pin(&self, pieces: &[Piece]) -> Pin {
        let (contents, mut counts) =
            (Vec::from_iter(pieces.iter().map(|piece| piece.content)), lock(&self.0));
        contents.iter().for_each(|content| *counts.entry(*content).or_default() += 1);
        Pin { pins: self.clone(), contents }
    }

    pub(crate) fn has(&self, content: u64) -> bool {
        lock(&self.0).contains_key(&content)
    }
}

impl Drop for Pin {
    fn drop(&mut self) {
        let mut counts = lock(&self.pins.0);
        for content in &self.contents {
            if let Some(count @ 2..) = counts.remove(content) {
                counts.insert(*content, count - 1);
            }
        }
    }
}
