//! The codec against Walrus's own output and against a plain reference encoder.

mod properties;
mod recovery;
mod reference;
mod tampering;
mod vectors;
