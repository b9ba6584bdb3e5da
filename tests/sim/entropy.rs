//! The seeded generator that takes the place of the operating system's.
//!
//! `rand`, the keys of hash maps and tokio's choice between ready branches all get their seeds through the C library's
//! `getrandom`. They look that up by name, so a definition in this program is found first.

#![allow(unsafe_code, reason = "it defines a function of the C library")]

use std::{cell::RefCell, fs::File, io::Read as _, ptr, slice, time::Duration};

use rand::{Rng as _, SeedableRng as _, rngs::StdRng};

thread_local! {
    static GENERATOR: RefCell<Option<StdRng>> = const { RefCell::new(None) };
}

/// Seeds all randomness of this thread, which must not have used any yet.
pub(crate) fn seed(seed: u64) {
    GENERATOR.set(Some(StdRng::seed_from_u64(seed)));
}

/// # Safety
/// `buffer` must be valid for writing `len` bytes.
#[unsafe(no_mangle)]
unsafe extern "C" fn getrandom(buffer: *mut u8, len: usize, _flags: u32) -> isize {
    if len == 0 {
        return 0;
    }
    // SAFETY: The caller vouches for the buffer, and it is initialised before it becomes a slice.
    let bytes = unsafe {
        ptr::write_bytes(buffer, 0, len);
        slice::from_raw_parts_mut(buffer, len)
    };
    let outcome = GENERATOR.with_borrow_mut(|generator| match generator {
        Some(generator) => {
            generator.fill_bytes(bytes);
            Ok(())
        }
        None => File::open("/dev/urandom").and_then(|mut file| file.read_exact(bytes)),
    });
    outcome.map_or(-1, |()| len as isize)
}

/// A time between two numbers of seconds, in whole milliseconds. Each order of magnitude is equally likely.
pub(crate) fn seconds(least: f64, most: f64) -> Duration {
    Duration::from_millis((1000.0 * least * (most / least).powf(rand::random())) as u64)
}

/// `len` random bytes.
pub(crate) fn bytes(len: usize) -> bytes::Bytes {
    let mut bytes = vec![0; len];
    rand::fill(&mut bytes[..]);
    bytes.into()
}
