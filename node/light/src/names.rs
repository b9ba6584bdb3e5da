//! Comparing file names that look the same, and are spelled with other code points.
//!
//! macOS has long saved `é` as `e` and an accent, while keyboards type it as one character. Names are
//! stored as they are, since IDs depend on them.

use std::borrow::Cow;

use icu_normalizer::{ComposingNormalizerBorrowed, DecomposingNormalizerBorrowed};

/// A name in Unicode's composed form, NFC.
pub fn composed(name: &str) -> Cow<'_, str> {
    ComposingNormalizerBorrowed::new_nfc().normalize(name)
}

/// A name in Unicode's decomposed form, NFD.
pub fn decomposed(name: &str) -> Cow<'_, str> {
    DecomposingNormalizerBorrowed::new_nfd().normalize(name)
}

/// The one of `names` that is meant by `wanted`: the same, or else the first with the same composed form.
pub fn find<'a>(names: impl IntoIterator<Item = &'a str>, wanted: &str) -> Option<&'a str> {
    let (normal, mut alike) = (composed(wanted), None);
    for name in names {
        if name == wanted {
            return Some(name);
        } else if alike.is_none() && composed(name) == normal {
            alike = Some(name);
        }
    }
    alike
}
