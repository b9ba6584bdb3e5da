//! The codec against Walrus's own output and against a plain reference encoder.

mod large;
mod properties;
mod quilts;
mod recovery;
mod reference;
mod sealing;
mod tampering;
mod vectors;
